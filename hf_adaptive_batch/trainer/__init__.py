"""Joining the Trainer's loop, and keeping its state, scheduler and optimizer true to a batch that changes."""
