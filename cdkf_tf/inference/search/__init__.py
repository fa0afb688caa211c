"""From some starts to a checked maximum: one local search, and restarts for all else."""
