"""The Engine of a model whose readings are not all plain Gaussian ones."""
