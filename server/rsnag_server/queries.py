"""The exchanges that a fit hands to whoever drives it, so that several fits can share them.

A fit is a generator. It yields each round as a `FitQuery`, and is sent the result. `alone` drives
one fit. A search drives one for each fold, and `ask_together` puts their queries in one envelope,
which has one number, one round trip and, under masks, one mask.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from rsnag_common import messages as m
from rsnag_common.coding.precision import Precision
from rsnag_common.errors import ProtocolError
from rsnag_proto import wire
from rsnag_server.membership.cluster import Cluster
from rsnag_server.meter import ROUNDS

T = TypeVar("T")


class FitQuery(NamedTuple):
    requests: Sequence[m.Down]
    """One for each site. Under masks all sites get the first."""
    kind: type
    read: Callable[[int, Any], Any]
    take: Callable[[list[Any]], Any]
    """Makes the result from what `read` gave for each site or, under masks, from a total for each
    precision. It brings the fit level with its sites, before any other fit asks for more."""
    precisions: Sequence[Precision] = ()
    loss_is_monitoring: bool = False


Steps = Generator[FitQuery, Any, T]


def alone(cluster: Cluster, steps: Steps[T]) -> T:
    """Ask each query as it comes, and return what the steps return."""
    try:
        query = next(steps)
        while True:
            query = steps.send(_ask(cluster, query))
    except StopIteration as end:
        result: T = end.value
        return result


def ask_together(cluster: Cluster, queries: Mapping[int, FitQuery]) -> dict[int, Any]:
    """The result of each fold's query."""
    if len(queries) == 1:
        ((fold, query),) = queries.items()
        with cluster.in_fold(fold):
            return {fold: _ask(cluster, query)}
    results = (_from_each_site if cluster.masks is None else _summed)(cluster, queries)
    for fold, query in queries.items():
        with cluster.in_fold(fold):
            cluster.note_obeyed(query.requests)
    return {fold: query.take(results[fold]) for fold, query in queries.items()}


def _ask(cluster: Cluster, query: FitQuery) -> Any:
    requests, kind, read, take, precisions, loss_is_monitoring = query
    if cluster.masks is None:
        return take(cluster.exchange(ROUNDS, requests, kind, read, loss_is_monitoring))
    return take(cluster.add_up(ROUNDS, requests[0], kind, precisions)[0])


def _from_each_site(cluster: Cluster, queries: Mapping[int, FitQuery]) -> dict[int, list[Any]]:
    def read(site: int, envelope: m.FromFolds) -> list[Any]:
        replies = [wire.decode_up(frame)[1] for frame in envelope.replies]
        if list(map(type, replies)) != [query.kind for query in queries.values()]:
            raise ProtocolError("replies that do not match the folds' requests")
        return [q.read(site, reply) for q, reply in zip(queries.values(), replies, strict=True)]

    envelopes = [
        wire.bundle({fold: query.requests[site] for fold, query in queries.items()})
        for site in range(cluster.roster.size)
    ]
    by_site = cluster.exchange(ROUNDS, envelopes, m.FromFolds, read)
    return {fold: [results[k] for results in by_site] for k, fold in enumerate(queries)}


def _summed(cluster: Cluster, queries: Mapping[int, FitQuery]) -> dict[int, list[Any]]:
    """A sum's scale follows the last one of its name, so each fold's have names of their own."""
    envelope = wire.bundle({fold: query.requests[0] for fold, query in queries.items()})
    precisions = [
        replace(precision, name=f"{precision.name} of fold {fold}")
        for fold, query in queries.items()
        for precision in query.precisions
    ]
    totals = iter(cluster.add_up(ROUNDS, envelope, m.Answer, precisions)[0])
    return {fold: list(islice(totals, len(query.precisions))) for fold, query in queries.items()}
