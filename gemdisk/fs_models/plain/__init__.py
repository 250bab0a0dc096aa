"""The plain mount, which times a file's data and nothing else."""
