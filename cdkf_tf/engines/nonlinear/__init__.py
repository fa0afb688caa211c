"""The Engine of a model whose drift and output are any functions."""
