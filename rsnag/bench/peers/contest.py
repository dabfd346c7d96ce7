"""Runs each contestant on each problem, one at a time."""

import hashlib
import importlib.util
import os
import shutil
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from rsnag.bench.harness import GAP, Bench, Dataset, SolvedProblem, tracked
from rsnag.bench.peers import ledger, namespace, tables
from rsnag.bench.peers.shards import SITES, PeerResult, ShardFolder
from rsnag_common.errors import InputError, RunError
from rsnag_server.planning.link import Link

_PEERS = "rsnag", "gloo", "spark"
_LASSO = "-lasso"
_USUAL = "imdb", "flights", "duke", "a9a", "imdb-lasso", "duke-lasso"
_LASSO_C = {"imdb": 0.1, "duke": 1.0}
"""Other sets' lassos take the C of their ridge."""


def run(bench: Bench, peer: list[str] | None = None, link: str = "2mbit,20ms") -> None:
    if unknown := [name for name in peer or () if name not in _PEERS]:
        raise InputError(f"--peer {unknown[0]} is not one of {', '.join(_PEERS)}.")
    Link.parse(link)
    names = _names(bench)
    namespace.check()
    path, failed = bench.page.with_name("measurements.json"), []
    entries = ledger.read(path)
    fresh: set[tuple[str, str]] = set()
    with tempfile.TemporaryDirectory(prefix="rsnag-peers-") as folder:
        problems = [
            ShardFolder(Path(folder, str(k))).write(_solved(*_load(bench, name), entries))
            for k, name in enumerate(tracked("Reading", names, len(names)))
        ]
        for label, program, told in _contestants(bench, peer or _PEERS, link):
            log = bench.page.with_name(f"{program}.log")
            try:
                with closing(_measure(program, told, problems, log)) as found:
                    for result, name in zip(tracked(label, found, len(names)), names, strict=True):
                        entries[name].results[label] = result
                        fresh.add((name, label))
                        ledger.write(path, entries)
            except RunError as error:
                bench.warn(f"{label} failed. {error}")
                failed.append(label)
    tables.show(bench, entries, link, fresh)
    if failed:
        raise RunError(f"{' and '.join(failed)} failed. {bench.page} has the other results.")


def _names(bench: Bench) -> list[str]:
    """Every set NAME also has a NAME-lasso."""
    files = bench.files or {"synthetic": bench.page.parent}
    every = files | {name + _LASSO: path for name, path in files.items()}
    return bench.chosen(every, [name for name in _USUAL if name in every] or list(files))


def _load(bench: Bench, name: str) -> tuple[Dataset, bool]:
    """A data set, and whether its penalty is the lasso's."""
    plain = name if name in bench.files else name.removesuffix(_LASSO)
    data = bench.named(plain) or bench.synthetic()
    if data.loss != "logistic":
        raise InputError(
            f"{plain} calls for the {data.loss} loss, and the peers are run on the logistic loss "
            "alone. Choose sets with two classes, with --only."
        )
    if plain == name:
        return data, False
    return replace(data, name=name, C=_LASSO_C.get(plain, data.C), known_optimum=None), True


def _solved(data: Dataset, lasso: bool, entries: dict[str, ledger.Entry]) -> SolvedProblem:
    """A problem that differs from the stored one of its name starts afresh."""
    name, matrix = data.name, data.matrix
    arrays = (matrix.data, matrix.indices, matrix.indptr) if sp.issparse(matrix) else (matrix,)
    digest = hashlib.sha256(repr((data.shape, data.C, data.known_optimum, lasso, GAP)).encode())
    for array in (*arrays, data.targets):
        digest.update(np.ascontiguousarray(array).data)
    if name not in entries or entries[name].fingerprint != digest.hexdigest():
        optimum = SolvedProblem.of(data, SITES, lasso=lasso).optimum
        shape = {"rows": matrix.shape[0], "features": matrix.shape[1]}
        facts = shape | {"C": data.C, "lasso": lasso, "optimum": optimum}
        entries[name] = ledger.Entry(digest.hexdigest(), facts)
    return SolvedProblem(data, SITES, entries[name].problem["optimum"], lasso)


def _contestants(bench: Bench, peers: Sequence[str], link: str) -> Iterator[tuple[str, str, str]]:
    """Each one's label, its program, and the link that it is told of."""
    for peer in (name for name in _PEERS if name in peers):
        if cure := _missing(peer):
            bench.warn(f"Skipped {peer}. To include it: {cure}.")
            continue
        yield peer, peer, ""
        if peer == "rsnag":
            yield tables.planned(link), peer, link
            yield tables.MASKED, "masks", ""


def _missing(peer: str) -> str:
    """How to install the peer, if it is not here."""
    if peer == "gloo" and not importlib.util.find_spec("torch"):
        return "pip install torch"
    has_java = os.environ.get("JAVA_HOME") or shutil.which("java")
    if peer == "spark" and not (importlib.util.find_spec("pyspark") and has_java):
        return "pip install pyspark, and install Java 17 or later, such as default-jre-headless"
    return ""


def _measure(
    peer: str, link: str, problems: list[ShardFolder], log: Path
) -> Generator[PeerResult, None, None]:
    """A peer starts once for all problems, since its start is not counted."""
    for batch in [[shards] for shards in problems] if peer in ("rsnag", "masks") else [problems]:
        yield from namespace.run(f"with_{peer}", batch, link, log)
