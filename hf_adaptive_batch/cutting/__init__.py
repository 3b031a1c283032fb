"""From a step's collated batches to its passes. Nothing here knows the Trainer."""
