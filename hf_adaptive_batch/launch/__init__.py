"""`hf-adaptive-batch run` and `forecast`: a command, with the callback on each Trainer in any of its processes."""
