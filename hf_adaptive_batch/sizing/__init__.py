"""Decisions about the batch size, in plain numbers: no torch and no Trainer."""
