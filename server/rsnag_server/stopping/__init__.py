"""Deciding whether a run has converged."""
