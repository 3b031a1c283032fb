"""Feeds that turn step plans into micro-batches, from an indexed data set or a stream."""
