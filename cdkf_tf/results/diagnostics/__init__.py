"""Tests of a model against its innovations."""
