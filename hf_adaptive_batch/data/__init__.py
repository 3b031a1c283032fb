"""From the data set to micro-batches: the plan of each step, and the feeds that serve it."""
