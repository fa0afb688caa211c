"""Compiling with XLA, and the cache on disk."""
