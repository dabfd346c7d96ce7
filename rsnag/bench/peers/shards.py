"""What every contestant is given, and what it hands back."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from rsnag.bench.harness import Dataset, SolvedProblem
from rsnag.bench.harness.datasets import stored_rows
from rsnag.bench.harness.kernel import Usage

SITES = 4
MAX_ROUNDS = 2000


@dataclass(frozen=True)
class ShardFolder:
    """A logistic problem and its sites' files, in a folder that other processes can read."""

    folder: Path

    @property
    def files(self) -> list[Path]:
        return [self.folder / f"site-{k}.npz" for k in range(SITES)]

    @property
    def options(self) -> dict[str, Any]:
        """Those of rsnag's job. Unlike `problem`, they are had without reading any rows."""
        return dict(self._stored["options"])

    def write(self, problem: SolvedProblem) -> "ShardFolder":
        self.folder.mkdir()
        options = replace(problem, max_rounds=MAX_ROUNDS).options()
        stored = {"name": problem.data.name, "optimum": problem.optimum, "options": options}
        (self.folder / "problem.json").write_text(json.dumps(stored))
        for file, rows in zip(self.files, problem.data.blocks(SITES), strict=True):
            problem.data.save(file, rows)
        return self

    def problem(self) -> SolvedProblem:
        stored, options = self._stored, self.options
        matrices, labels = zip(*map(stored_rows, self.files), strict=True)
        matrix = sp.vstack(matrices, "csr") if sp.issparse(matrices[0]) else np.vstack(matrices)
        data = Dataset(stored["name"], matrix, np.concatenate(labels), C=options["C"])
        return SolvedProblem(data, SITES, stored["optimum"], lasso=bool(options["l1_ratio"]))

    @property
    def _stored(self) -> Any:
        return json.loads((self.folder / "problem.json").read_bytes())


@dataclass(frozen=True)
class PeerResult:
    settings: str
    gap: float
    rounds: int
    round_trips: int
    """The least that a site waits for."""
    bytes: int
    """Every IP packet, once."""
    link_bytes: int
    """What the busiest site's link is charged with."""
    compute_seconds: float
    """Processor time of the busiest site, plus the coordinator's."""
    wall_seconds: float

    @classmethod
    def of(cls, usage: Usage, settings: str, gap: float, rounds: int) -> "PeerResult":
        """At its most favourable: both directions overlap fully, and a round is one round trip."""
        return cls(
            settings,
            gap,
            rounds,
            round_trips=rounds,
            bytes=usage.bytes,
            link_bytes=max(usage.sent + usage.received),
            compute_seconds=usage.coordinator_seconds + max(usage.site_seconds),
            wall_seconds=usage.wall_seconds,
        )
