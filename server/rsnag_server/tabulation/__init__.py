"""The coordinator's half of `describe`: it agrees on the columns, and asks only for sums."""
