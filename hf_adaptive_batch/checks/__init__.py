"""Passes that are not training: what they show of the loss and the set-up, and how they leave no trace."""
