"""One optimizer step: its passes, their weights, the checks of the loss, and the retry when memory runs out."""
