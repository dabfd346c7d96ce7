"""Formulas and filters, as trees that both ends can read."""
