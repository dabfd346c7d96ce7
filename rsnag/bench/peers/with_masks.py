"""rsnag as in `with_rsnag`, under secure aggregation."""

import functools

from rsnag.bench.peers import with_rsnag

measure = functools.partial(with_rsnag.measure, secure_aggregation=True)
