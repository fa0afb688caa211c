"""Fitting, and what can be said about a fit."""
