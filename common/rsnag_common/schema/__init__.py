"""Columns and labels, and when two spellings of one are the same."""
