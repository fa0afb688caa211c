"""A filter that follows a running plant, one sample at a time."""
