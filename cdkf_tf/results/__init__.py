"""What users get back, with its tables and plots."""
