"""Helpers that know nothing of batch sizes."""
