"""Transitions, fast paths and simulation for linear models."""
