"""What every layer may use: errors, array checks, executors, settings and compiling."""
