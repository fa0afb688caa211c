"""Readings that are not Gaussian: how accurate ln L is, and how often intervals hold."""
