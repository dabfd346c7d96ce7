"""Compressed gradient methods from the literature, for the benchmarks to compare with."""
