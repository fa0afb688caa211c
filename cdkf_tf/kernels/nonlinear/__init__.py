"""Filters, solvers and simulation for models whose drift and output are any functions."""
