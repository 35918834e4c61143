"""Transformations from a model to a model."""
