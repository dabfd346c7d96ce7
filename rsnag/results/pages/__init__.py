"""Self-contained HTML pages: a run's report, and the parts that the benchmarks share with it."""
