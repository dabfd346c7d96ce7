"""The maths and messages that both ends run. Internal: import from `rsnag` instead."""
