"""Checking the sites' replicas against the coordinator's, and repairing those that drifted."""

import logging

from rsnag_common import messages as m
from rsnag_common.errors import RunError
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.problem.audit import has_drifted
from rsnag_server.membership.cluster import Check, Cluster
from rsnag_server.meter import MONITORING, RECOVERY

log = logging.getLogger("rsnag")

_MAX_REPAIRS = 3


def audit(cluster: Cluster, half: CoordinatorHalf, request: m.Audit, check: Check) -> m.AuditResult:
    """The pooled result, from replicas that are in step."""
    for _ in range(_MAX_REPAIRS):
        replies = cluster.ask(MONITORING, request, m.AuditResult, half.shares, check)
        if not (drifted := _repair(cluster, half, replies.each, request.seed)):
            pooled: m.AuditResult = replies.pooled
            return pooled
    raise RunError(
        f"The replica of {drifted} drifts as soon as it is repaired. Check that site's "
        "memory, and that it runs the coordinator's release of rsnag."
    )


def _repair(
    cluster: Cluster, half: CoordinatorHalf, results: list[m.AuditResult], seed: int
) -> str:
    """Send a snapshot to each replica that has drifted, and return their names."""
    snapshots: list[m.Down | None] = []
    names = []
    for seat, result in zip(cluster.roster.seats, results, strict=True):
        snapshots.append(None)
        site = half.site_of(seat.index)
        if has_drifted(result.checksum, half.audited_site_state(site), seed):
            log.warning("The replica of %s had drifted, and is resynchronised.", seat.name)
            snapshots[-1] = m.Snapshot(half.site_state(site))
            names.append(seat.name)
    if names:
        cluster.exchange(RECOVERY, snapshots, m.Done)
    return ", ".join(names)
