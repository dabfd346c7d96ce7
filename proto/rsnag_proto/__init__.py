"""The wire format. Internal: import from `rsnag` instead."""
