"""Dealing groups out to folds. A small number n goes to fold n mod K, so that a column can give the
user's own folds. Ids such as 10, 20, 30 would then share one, and so are spread out instead."""

from rsnag_common import messages as m
from rsnag_server.masking.summation import TooFewSites
from rsnag_server.membership import releases
from rsnag_server.membership.cluster import Cluster
from rsnag_server.setup import scaling
from rsnag_server.setup.phases import Tables


def needs_spreading(cluster: Cluster, folds: int, tables: Tables, weight: float) -> bool:
    """Whether a fold has under half its share of the weight, and spreading makes them more even."""
    if cluster.roster.revision < releases.SPREAD_GROUPS:
        return False

    def held_out(index: int, spreads: bool) -> float:
        request = m.HoldOut(m.Fold(folds, index, spreads=spreads), want_moments=False)
        try:
            requests = [request] * len(tables.rows)
            pooled = scaling.gather_totals(cluster, requests, tables.schema.features, tables.rows)
        except (scaling.NoWeight, TooFewSites):  # this fold has all rows, at all or most sites
            return weight
        return weight - pooled.totals.weight

    plain = [held_out(index, False) for index in range(folds)]
    if 2 * folds * min(plain) >= weight:
        return False
    return max(held_out(index, True) for index in range(folds)) < max(plain)
