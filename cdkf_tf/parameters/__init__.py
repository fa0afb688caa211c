"""A model's parameters, and the tracing of the callables that read them."""
