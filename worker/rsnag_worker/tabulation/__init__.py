"""A site's half of `describe`: its raw columns, what it withholds of them, and their figures."""
