"""Compiling with XLA, and the cache on disk. The rest of the package uses only `compilation`."""
