"""Measurements of the nonlinear filters. Each module runs by itself."""
