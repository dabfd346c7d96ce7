"""Choosing and judging a model: paths of penalties, cross-validation and evaluation."""
