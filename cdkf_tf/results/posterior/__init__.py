"""A sampled posterior."""
