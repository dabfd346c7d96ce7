"""Runs each contestant on each problem, one at a time."""

import importlib.util
import os
import shutil
import tempfile
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from rsnag.bench.peers import courses, ledger, namespace, tables
from rsnag.bench.peers.problem import Measurement, Shards
from rsnag.bench.progress import tracked
from rsnag.bench.results import Results
from rsnag_common.errors import InputError, RunError
from rsnag_server.planning.link import Link

_PEERS = "rsnag", "gloo", "spark"


@dataclass(frozen=True)
class Programme:
    files: dict[str, Path | None]
    peers: Sequence[str]
    link: str
    quick: bool

    @classmethod
    def of(
        cls, data: list[Path], only: list[str], peers: list[str], link: str, quick: bool
    ) -> "Programme":
        """Raises for whatever would stop the run, before anything is written."""
        if unknown := [name for name in peers if name not in _PEERS]:
            raise InputError(f"--peer {unknown[0]} is not one of {', '.join(_PEERS)}.")
        Link.parse(link)
        files = courses.choose(data, only, quick)
        namespace.check()
        return cls(files, [name for name in _PEERS if name in peers or not peers], link, quick)


def run(programme: Programme, results: Results) -> None:
    if None in programme.files.values():
        results.warn("No --data was given, so the data is synthetic: sparse rows, as of a text.")
    path, failed = results.page.with_name("measurements.json"), []
    heats = ledger.read(path)
    with tempfile.TemporaryDirectory(prefix="rsnag-peers-") as folder:
        problems = _prepare(programme, heats, Path(folder))
        fresh: set[tuple[str, str]] = set()
        for label, peer, link in _contestants(programme, results):
            log = results.page.with_name(f"{peer}.log")
            try:
                with closing(_measure(peer, link, problems, log)) as found:
                    for result, shards in zip(
                        tracked(label, found, len(problems)), problems, strict=True
                    ):
                        heats[shards.problem.name].results[label] = result
                        fresh.add((shards.problem.name, label))
                        ledger.write(path, heats)
            except RunError as error:
                results.warn(f"{label} failed. {error}")
                failed.append(label)
    tables.show(results, list(heats.values()), programme.link, fresh)
    if failed:
        raise RunError(f"{' and '.join(failed)} failed. {results.page} has the other results.")


def _prepare(programme: Programme, heats: dict[str, ledger.Heat], folder: Path) -> list[Shards]:
    """A problem that differs from the stored one of its name starts afresh."""
    problems: list[Shards] = []
    for name, file in tracked("Reading", programme.files.items(), len(programme.files)):
        entry = courses.load(name, file, programme.quick)
        fingerprint = courses.fingerprint(entry)
        if name not in heats or heats[name].fingerprint != fingerprint:
            heats[name] = ledger.Heat(fingerprint, courses.pose(entry))
        problems.append(courses.deal(heats[name].problem, entry[0], folder / str(len(problems))))
    return problems


def _contestants(programme: Programme, results: Results) -> Iterator[tuple[str, str, str]]:
    """Each one's label, its program, and the link that it is told of."""
    for peer in programme.peers:
        if cure := _missing(peer):
            results.warn(f"Skipped {peer}. To include it: {cure}.")
            continue
        yield peer, peer, ""
        if peer == "rsnag":
            yield tables.planned(programme.link), peer, programme.link


def _missing(peer: str) -> str:
    """How to install the peer, if it is not here."""
    if peer == "gloo" and not importlib.util.find_spec("torch"):
        return "pip install torch"
    has_java = os.environ.get("JAVA_HOME") or shutil.which("java")
    if peer == "spark" and not (importlib.util.find_spec("pyspark") and has_java):
        return "pip install pyspark, and install Java 17 or later, such as default-jre-headless"
    return ""


def _measure(
    peer: str, link: str, problems: list[Shards], log: Path
) -> Generator[Measurement, None, None]:
    """A peer starts once for all problems, since its start is not counted."""
    for batch in [[shards] for shards in problems] if peer == "rsnag" else [problems]:
        yield from namespace.run(f"with_{peer}", batch, link, log)
