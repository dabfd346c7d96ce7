"""Where a search for the best penalty stands, and what it has found."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsnag_common.arrays import Vector
from rsnag_common.messages import Evaluation
from rsnag_server.options import Options
from rsnag_server.selection import evaluation
from rsnag_server.setup.phases import Tables
from rsnag_server.state import RunState

NULL_FIT = -1
"""The stage that finds where an L1 path begins."""


@dataclass
class StageFit:
    """One stage on its way along its path."""

    stage: int
    row: int
    """A fold's place in `Search.scores`."""
    step: int
    state: RunState


@dataclass
class Search:
    """Part of the checkpoint. The stages are NULL_FIT, then each fold, then the fit on all rows."""

    tables: Tables
    weight: float
    """Of all the rows."""
    folds: int
    grid: list[float]
    """Values of C or of l2, from the strongest penalty to the weakest."""
    stage: int = 0
    step: int = 0
    """The place in the stage's path of the fit under way."""
    last_step: int = 0
    scores: list[list[list[Evaluation]]] = field(default_factory=list)
    """For each fold that is not left out, each value and each site."""
    nonzeros: list[int] = field(default_factory=list)
    paths: dict[str, list[float]] = field(default_factory=dict)
    """The coefficients along an L1 path on all rows, of the first features to enter it."""
    rounds: int = 0
    seconds: float = 0.0
    """These two count the fits that have ended, and all the time spent side by side."""
    warnings: list[str] = field(default_factory=list)
    spreads_groups: bool = False
    extensions: int = 0
    """How often the grid has been extended."""
    side_by_side: dict[int, StageFit] = field(default_factory=dict)
    """The stages under way together, if any, by the number that the sites know each by."""
    next_stage: int = 0
    """The one that follows them."""
    is_between_rounds: bool = False
    """Whether they all stand where a checkpoint may be taken."""

    @property
    def is_refitting(self) -> bool:
        """Whether the fit under way is the one to hand in."""
        return self.stage == self.folds and self.step == self.last_step

    @property
    def description(self) -> str:
        if steps := [fit.step for fit in list(self.side_by_side.values())]:
            folds = f"folds {self.stage + 1} to {min(self.next_stage, self.folds)} of {self.folds}"
            return f"{folds}, penalty {min(steps) + 1} of {len(self.grid)}"
        if 0 <= self.stage < self.folds:
            fold = f"fold {self.stage + 1} of {self.folds}"
            return f"{fold}, penalty {self.step + 1} of {len(self.grid)}"
        return "finding the strongest penalty" if self.stage == NULL_FIT else "on all rows"

    def fraction_done(self, of_this_fit: float) -> float:
        of_this_stage = (self.step + of_this_fit) / (self.last_step + 1)
        if steps := [fit.step for fit in list(self.side_by_side.values())]:
            stages = min(self.next_stage, self.folds) - self.stage
            of_this_stage = stages * min(steps) / len(self.grid)
        return max(self.stage + of_this_stage, 0.0) / (self.folds + 1)

    def open_row(self) -> int:
        """The first row of `scores` that lacks some and has no fold at work on it, or a new one."""
        taken = [fit.row for fit in self.side_by_side.values()]
        for row, scores in enumerate(self.scores):
            if len(scores) < len(self.grid) and row not in taken:
                return row
        self.scores.append([])
        return len(self.scores) - 1

    def cut_short(self, length: int) -> None:
        """Keep this many values. Stages side by side may have gone beyond them."""
        lists: list[list[Any]] = [self.grid, self.nonzeros, *self.scores, *self.paths.values()]
        for values in lists:
            del values[length:]
        self.paths = {name: path for name, path in self.paths.items() if any(path)}

    def turn_round(self) -> None:
        self.grid.reverse()
        for scores in self.scores:
            scores.reverse()

    def curve(self, measure: str, folds: slice = slice(None)) -> Vector:
        """The mean held-out loss or score over these folds' rows, for each value."""
        table = np.array(
            [
                [[(each.weight, getattr(each, measure)) for each in sites] for sites in fold]
                for fold in self.scores[folds]
            ]
        )
        weights = table[..., 0]
        return np.asarray((weights * table[..., 1]).sum(axis=(0, 2)) / weights.sum(axis=(0, 2)))

    def best(self, options: Options) -> int:
        """Of equally good values, the strongest penalty."""
        assert options.validation is not None
        if options.validation.criterion == "accuracy":
            return int(self.curve("score").argmax())
        return int(self.curve("loss").argmin())

    def by_site(self, options: Options, names: list[str]) -> evaluation.BySite:
        best = self.best(options)
        return {name: [fold[best][k] for fold in self.scores] for k, name in enumerate(names)}

    def entry(self, options: Options, names: list[str]) -> dict[str, Any]:
        """The report's `cross_validation`."""
        assert options.validation is not None
        best, schema, grid = self.best(options), self.tables.schema, np.array(self.grid)
        is_l2 = options.validation.grid_option == "l2"
        values = (1 / (grid * self.weight) if is_l2 else grid).tolist()
        each_fold = [slice(k, k + 1) for k in range(len(self.scores))]
        score = "accuracy" if schema.classes else "mean_squared_error"
        found = {
            "C": values,
            "loss": self.curve("loss").tolist(),
            score: self.curve("score").tolist(),
            "best_C": values[best],
            "cv": options.validation.cv,
            "fold_loss": [self.curve("loss", fold).tolist() for fold in each_fold],
            f"fold_{score}": [self.curve("score", fold).tolist() for fold in each_fold],
            "rounds": self.rounds,
            "evaluation": evaluation.entry(schema.loss, "folds", self.by_site(options, names)),
        }
        if is_l2:
            found |= {"l2": self.grid, "best_l2": self.grid[best]}
        if self.nonzeros:
            found |= {"nonzeros": self.nonzeros, "path": self.paths}
        return found
