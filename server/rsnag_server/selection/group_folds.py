"""Dealing groups out to folds. A small number n goes to fold n mod K, so that a column can give the
user's own folds. Ids such as 10, 20, 30 would then share one, and so are spread out instead."""

from rsnag_common import messages as m
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster
from rsnag_server.setup import scaling


def needs_spreading(cluster: Cluster, folds: int, features: int, weight: float) -> bool:
    """Whether a fold has under half its share of the weight, and spreading makes them more even."""
    if cluster.roster.revision < releases.SPREAD_GROUPS:
        return False

    def held_out(index: int, spreads: bool) -> float:
        request = m.HoldOut(m.Fold(folds, index, spreads=spreads), want_moments=False)
        try:
            totals = scaling.gather_totals(cluster, [request] * len(cluster.roster.seats), features)
        except scaling.NoWeight:
            return weight
        return weight - sum(total.weight for total in totals)

    plain = [held_out(index, False) for index in range(folds)]
    if 2 * folds * min(plain) >= weight:
        return False
    return max(held_out(index, True) for index in range(folds)) < max(plain)
