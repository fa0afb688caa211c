"""What every layer may use: errors, array checks, executors and progress."""
