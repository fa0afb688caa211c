"""One profiler, and the intervals that are read from it."""
