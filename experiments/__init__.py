"""Scripts that use only the public API. Run one with `python -m experiments.<name>`."""
