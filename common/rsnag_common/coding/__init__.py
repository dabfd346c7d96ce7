"""Vectors to bytes: floats, quantisation, differences, and which features a site holds."""
