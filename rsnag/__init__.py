"""Fit a model on data that stays at several sites, for as few bytes as possible."""
