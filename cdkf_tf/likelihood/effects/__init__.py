"""Random effects: the integral over them, and all that is inferred of them."""
