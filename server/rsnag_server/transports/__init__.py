"""The ways that bytes reach workers. `base.Transport` is all that the coordinator knows of them."""
