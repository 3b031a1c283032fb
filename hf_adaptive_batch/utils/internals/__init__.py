"""The private names of other libraries, one file for each. ruff refuses them anywhere else."""
