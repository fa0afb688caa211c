"""A fit: what it knows, and the questions that it answers."""
