"""Which readings are outliers, at given parameters."""
