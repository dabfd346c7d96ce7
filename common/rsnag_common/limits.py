"""Hard limits. They sit well above real use, so that a wrong number is refused, not allocated."""

MAX_WORKERS = 1024
MAX_FEATURES = 50_000_000
MAX_PARAMETERS = 100_000_000
MAX_MESSAGE_BYTES = 2**31 - 1
MAX_HELLO_BYTES = 4096
MAX_DENSE_SKETCH_ENTRIES = 50_000_000
MAX_NEWTON_PARAMETERS = 5000
MAX_FOLDS = 1000
ROWS_PER_PARAMETER = 3
"""With fewer, a site's own Hessian is taken to come too close to giving its rows away."""
MIN_MASKED_SITES = 3
"""With two, each could take its own values from the sum, and have the other's."""
