"""Every picture of a result."""
