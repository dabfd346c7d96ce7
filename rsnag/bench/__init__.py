"""The benchmarks. Each has `run(settings, results)`, and fits through the product's own session."""
