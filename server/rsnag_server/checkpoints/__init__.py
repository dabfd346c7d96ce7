"""A run's state on disk: its format, and its files."""
