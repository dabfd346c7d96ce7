"""The coordinator's side of secure aggregation: it passes on public keys, and decodes only sums."""
