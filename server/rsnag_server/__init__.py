"""The coordinator and its transports. Internal: import from `rsnag` instead."""
