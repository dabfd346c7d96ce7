"""A site's check on sending its own Hessian, which with few rows comes close to being them."""

import logging

from rsnag_common.limits import ROWS_PER_PARAMETER
from rsnag_worker.policy import NO_POLICY, Breach, Policy

log = logging.getLogger("rsnag")


class HessianGuard:
    """For one job. `rows` are those that count in the fit at hand: no dropped or held-out ones,
    and none that weigh nothing."""

    def __init__(self) -> None:
        self.described = self.rows = 0
        self._has_warned = False

    def largest(self, policy: Policy, dimension: int) -> int | None:
        """What to tell the coordinator, if the described rows would lead it to expect more."""
        own = self.rows // max(ROWS_PER_PARAMETER, policy.min_rows_per_parameter)
        expected = self.described // ROWS_PER_PARAMETER
        return int(own) if self.rows and own < dimension <= expected else None

    def check(self, policy: Policy, parameters: int) -> None:
        """Call it before an unmasked Hessian in this many parameters is worked out."""
        policy.apply(policy.thin_hessian(self.rows, parameters))
        is_small = 0 < self.rows < ROWS_PER_PARAMETER * parameters
        if is_small and policy is not NO_POLICY and not self._has_warned:
            self._has_warned = True
            log.warning(
                "This job takes the site's Hessian in %d parameters, from only %d rows, and that "
                "can give those rows away. Ask the analyst for --secure-aggregation. A policy with "
                "min_rows_per_parameter = %d would refuse it.",
                *(parameters, self.rows, ROWS_PER_PARAMETER),
            )

    def check_clusters(self, policy: Policy, clusters: int, parameters: int) -> None:
        """A cluster may be a single row. A lone cluster's score is only the site's gradient."""
        if 1 < clusters < policy.min_rows_per_parameter * parameters:
            rule = (
                f"unmasked scores in {parameters:,} parameters need more clusters, by "
                f"min_rows_per_parameter = {policy.min_rows_per_parameter:g}"
            )
            cure = "pass --secure-aggregation, or use fewer columns"
            policy.apply([Breach(rule, f"the fit has {clusters:,} here", cure)])
