"""Plain NumPy, for a job that no other tool does quickly."""

PACKAGES = ["numpy"]
