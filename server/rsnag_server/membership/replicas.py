"""Checking the sites' replicas against the coordinator's, and repairing those that drifted."""

import logging
from collections.abc import Callable

from rsnag_common import messages as m
from rsnag_common.errors import RunError
from rsnag_common.methods.base import CoordinatorHalf
from rsnag_common.problem.audit import has_drifted
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import MONITORING, RECOVERY

log = logging.getLogger("rsnag")

_MAX_REPAIRS = 3


def audit(
    cluster: Cluster,
    half: CoordinatorHalf,
    request: m.Audit,
    read: Callable[[int, m.AuditResult], m.AuditResult],
) -> list[m.AuditResult]:
    """Each site's result, from a replica that is in step."""
    for _ in range(_MAX_REPAIRS):
        results: list[m.AuditResult] = cluster.exchange(MONITORING, request, m.AuditResult, read)
        if not (drifted := _repair(cluster, half, results, request.seed)):
            return results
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
        if has_drifted(result.checksum, half.audited_site_state(seat.index), seed):
            log.warning("The replica of %s had drifted, and is resynchronised.", seat.name)
            snapshots[-1] = m.Snapshot(half.site_state(seat.index))
            names.append(seat.name)
    if names:
        cluster.exchange(RECOVERY, snapshots, m.Done)
    return ", ".join(names)
