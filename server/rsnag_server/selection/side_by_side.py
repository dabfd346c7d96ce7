"""Fitting a search's folds side by side, so that their rounds share round trips.

Each fold is the same fit that it would be by itself, with its own replica at every site, and goes
along the path at its own pace. Only the rounds are shared: a fold's set-up, audits and scores are
few, and are asked as they come.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from rsnag_server.membership.cluster import Cluster
from rsnag_server.queries import FitQuery, Steps, ask_together
from rsnag_server.selection.search import Search, StageFit
from rsnag_server.setup.phases import ProblemSetup

MOST_FOLDS = 32
_SPARE_MEMORY = 400e6
"""In bytes: about what the folds beyond the first may add at any one site, or here."""
_VECTORS = 32


def room_for(setup: ProblemSetup) -> int:
    """How many folds like this one may be held at once. Each has its own copy of the rows."""
    problem = setup.problem
    matrix = 12 * max(site.nonzeros for site in setup.sites)
    margins = max(site.rows for site in setup.sites) * problem.outputs
    each = matrix + 8 * _VECTORS * (problem.dimension + margins)
    return 1 + int(_SPARE_MEMORY // each)


def run(
    cluster: Cluster,
    search: Search,
    follow: Callable[[StageFit], Steps[Any]],
    save: Callable[[], None],
) -> None:
    """Take each of `search.side_by_side` to the end of the grid, by the steps of `follow`."""
    fits = search.side_by_side
    steps = {fold: follow(fit) for fold, fit in fits.items()}
    results: dict[int, Any] = dict.fromkeys(fits)
    trips, clock, has_moved = cluster.round_trips, time.monotonic(), False
    while fits:
        queries: dict[int, FitQuery] = {}
        for fold, result in results.items():  # the first may cut the grid short for the others
            if fits[fold].step < len(search.grid):
                with cluster.in_fold(fold), suppress(StopIteration):
                    queries[fold] = steps[fold].send(result)
        for fold in results.keys() - queries.keys():
            steps.pop(fold).close()
            del fits[fold], cluster.journal.folds[fold]
        search.rounds, trips = search.rounds + cluster.round_trips - trips, cluster.round_trips
        search.seconds, clock = search.seconds + time.monotonic() - clock, time.monotonic()
        if fits:
            search.is_between_rounds = True
            if has_moved:
                save()
            cluster.heed_stop()
            results = ask_together(cluster, queries)
            search.is_between_rounds, has_moved = False, True
