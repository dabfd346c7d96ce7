"""Choosing a method and its settings for the problem and the link."""
