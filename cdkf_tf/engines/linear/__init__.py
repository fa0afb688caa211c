"""The engine of linear models: exact transitions, and the Kalman filter."""
