"""Readings of any distribution: a file for each kind, and the one update that serves them all."""
