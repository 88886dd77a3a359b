"""Faster forms of a model's own functions. They have nothing to do with privacy."""
