"""Iterative reconstruction of a sample that is still, or whose motion is known."""
