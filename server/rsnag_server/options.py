"""What a user may choose about a run, checked once, whichever interface it came through."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from rsnag_common.errors import InputError
from rsnag_common.formulas.algebra import Formula
from rsnag_common.limits import MAX_FOLDS, MAX_WORKERS, MIN_MASKED_SITES
from rsnag_common.losses import LOSSES
from rsnag_common.messages import FittedModel
from rsnag_common.methods import METHODS
from rsnag_common.methods.base import PlanConstraints
from rsnag_common.penalties import PENALTIES
from rsnag_common.problem.task import Setting
from rsnag_common.schema.columns import Selection
from rsnag_common.sketches import SKETCHES
from rsnag_server.planning.link import Link


@dataclass(frozen=True)
class ModelOptions:
    """Which function is minimised."""

    C: float | None = None
    l2: float | None = None
    intercept: bool = True
    standardize: bool = False
    selection: Selection = field(default_factory=Selection)
    l1_ratio: float = 0.0
    unpenalised: tuple[str, ...] = ()
    """Columns that the penalty leaves alone."""
    standard_errors: bool = False
    needs_classes: bool = False
    """Whether it is a mistake if the labels turn out to be numbers to regress on."""
    penalty: str = ""
    """Its name in PENALTIES, if it is not the L2 penalty."""
    event: str | None = None
    """The class whose odds a logistic model gives. By default it is the second in order."""
    robust: bool = False
    """Whether the standard errors are a sandwich's. Clusters imply it, and it implies them."""

    def __post_init__(self) -> None:
        if self.event is not None:
            object.__setattr__(self, "event", str(self.event))
        if self.robust or self.selection.cluster is not None:
            object.__setattr__(self, "robust", True)
            object.__setattr__(self, "standard_errors", True)
        if self.C is not None and self.l2 is not None:
            raise InputError("--C and --l2 both set the penalty (l2 = 1/(C·rows)). Give only one.")
        _check_number("l1-ratio", self.l1_ratio, at_least=0)
        if self.l1_ratio > 1:
            raise InputError(f"--l1-ratio must be from 0 to 1, not {self.l1_ratio}.")
        if self.standard_errors and (self.l2 or self.C not in (None, math.inf) or self.l1_ratio):
            raise InputError(
                f"{self.errors_flag} cannot go with a penalty: it shrinks the estimates, so "
                "p-values and intervals around them would be wrong. Leave out --C, --l2 and "
                "--l1-ratio."
            )
        if self.selection.formula is not None:
            formula = Formula(self.selection.formula)
            formula.check_label(self.selection.label)
            object.__setattr__(self, "intercept", self.intercept and formula.has_intercept)
        if self.penalty:
            check_choice("penalty", self.penalty, list(PENALTIES))
        if math.inf != self.C:
            _check_number("C", self.C, above=0)
        _check_number("l2", self.l2, at_least=0)
        if (self.l2 or 0) > 1e100 or (self.C or 1) < 1e-100:
            raise InputError("That penalty is too strong to compute with. Check --C or --l2.")

    def strength(self, weight: float, default_C: float) -> float:
        """The penalty's factor, for rows of this total weight."""
        if self.standard_errors:
            return 0.0
        return 1 / ((self.C or default_C) * weight) if self.l2 is None else self.l2

    @property
    def errors_flag(self) -> str:
        """The flag that asked for standard errors."""
        if self.selection.cluster is not None:
            return "--cluster"
        return "--robust" if self.robust else "--standard-errors"

    @property
    def is_unpenalised(self) -> bool:
        return self.l2 == 0 or math.inf == self.C or self.standard_errors


@dataclass(frozen=True)
class SolverOptions:
    """How it is minimised. None and "auto" leave a choice to the planner."""

    method: str = "auto"
    sketch: str = "auto"
    rank: int | None = None
    bits: int | None = None
    constants: str = "bound"
    seed: int = 0
    settings: tuple[Setting, ...] = ()
    """The method's own. See `Method.settings`."""
    secure_aggregation: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["auto", *METHODS])
        check_choice("sketch", self.sketch, ["auto", *SKETCHES])
        check_choice("constants", self.constants, ["bound", "exact"])
        check_choice("bits", "auto" if self.bits is None else self.bits, ["auto", 64, 32, 8, 4])
        _check_number("rank", self.rank, at_least=1, whole=True)
        _check_number("seed", self.seed, at_least=0, whole=True)
        if not isinstance(self.secure_aggregation, bool):
            raise InputError(
                f"secure_aggregation must be True or False, not {self.secure_aggregation!r}."
            )
        if (
            self.secure_aggregation
            and self.method != "auto"
            and not METHODS[self.method].takes_masks
        ):
            raise InputError(
                f"--method {self.method} needs each site's own message, so it cannot go with "
                "--secure-aggregation. Leave out --method, or use adaptive, lbfgs or rs-nag."
            )
        for setting in self.settings:
            _check_number(setting.name.replace("_", "-"), setting.value)

    @property
    def is_literal(self) -> bool:
        """Whether a published method was named, which must then run on the problem as given."""
        return self.method != "auto" and METHODS[self.method].is_literal


@dataclass(frozen=True)
class Validation:
    """Choosing the penalty by cross-validation."""

    grid: tuple[float, ...] = ()
    """The values to try. With none, they are chosen for the data."""
    grid_option: str = "C"
    """What they are values of: C or l2."""
    cv: int | str = 5
    """The number of folds within every site, or "sites" to leave out one site at a time."""
    path_length: int | None = None
    path_ratio: float | None = None
    """Of an automatic L1 path's weakest penalty to its strongest."""
    criterion: str = "loss"
    folds_at_once: int | None = None
    """How many folds go side by side. With none, as many as seem to fit in memory."""

    def __post_init__(self) -> None:
        for value in self.grid:
            _check_number(self.grid_option, value, above=0)
        if self.cv != "sites" and not (isinstance(self.cv, int) and 2 <= self.cv <= MAX_FOLDS):
            raise InputError(
                f"--cv must be `sites` or a whole number from 2 to {MAX_FOLDS:,}, not {self.cv!r}."
            )
        _check_number("path-length", self.path_length, at_least=1, whole=True)
        _check_number("folds-at-once", self.folds_at_once, at_least=1, whole=True)
        _check_number("path-ratio", self.path_ratio, above=0)
        check_choice("criterion", self.criterion, ["loss", "accuracy"])


@dataclass(frozen=True)
class Stopping:
    """When it ends. These may change when a run is resumed."""

    tol: float = 1e-6
    target_loss: float | None = None
    max_rounds: int = 1_000_000

    def __post_init__(self) -> None:
        _check_number("tol", self.tol, at_least=0)
        _check_number("target-loss", self.target_loss)
        _check_number("max-rounds", self.max_rounds, at_least=1, whole=True)


@dataclass(frozen=True)
class Timing:
    """In seconds. A `join_timeout` of None waits for ever for the workers to turn up."""

    worker_timeout: float = 60.0
    join_timeout: float | None = None
    checkpoint_every: float = 3.0

    def __post_init__(self) -> None:
        _check_number("worker-timeout", self.worker_timeout, above=0)
        _check_number("join-timeout", self.join_timeout, above=0)
        _check_number("checkpoint-every", self.checkpoint_every, at_least=0)

    @property
    def silence(self) -> float:
        """How long a worker may leave pings unanswered before it counts as lost."""
        return min(max(self.worker_timeout / 2, 2.0), 120.0)


@dataclass(frozen=True)
class Options:
    model: ModelOptions = field(default_factory=ModelOptions)
    solver: SolverOptions = field(default_factory=SolverOptions)
    stopping: Stopping = field(default_factory=Stopping)
    timing: Timing = field(default_factory=Timing)
    link: Link | None = None
    validation: Validation | None = None
    start_from: FittedModel | None = None

    def __post_init__(self) -> None:
        if self.validation and self.model.standard_errors:
            raise InputError(
                f"{self.model.errors_flag} means no penalty, so there is none for cross-validation "
                "to choose. Leave out one or the other."
            )
        if self.solver.secure_aggregation and self.validation and self.validation.cv == "sites":
            raise InputError(
                "--cv sites cannot go with --secure-aggregation: the sum without a site, taken "
                "from the sum with it, is that site's own. Give --cv a number of folds."
            )
        if self.solver.method != "auto":
            has_l1 = self.model.l1_ratio > 0 and not self.model.is_unpenalised
            check_method(
                self.solver.method, self.model.selection.loss, has_l1, self.solver.settings
            )

    @property
    def constraints(self) -> PlanConstraints:
        solver = self.solver
        sketch = None if solver.sketch == "auto" else solver.sketch
        tolerance = min(max(self.stopping.tol, 1e-15), 0.1)
        return PlanConstraints(
            sketch, solver.rank, solver.bits, tolerance, solver.settings, self.model.standard_errors
        )

    def identity(self) -> dict[str, Any]:
        """The options that a resumed run must repeat, as flat JSON values."""
        model = asdict(self.model)
        selection = model.pop("selection") | self.model.selection.wording
        del selection["follow_up"], model["needs_classes"]
        model["cv"] = None
        if self.validation is not None:
            model |= asdict(self.validation)
            del model["folds_at_once"]
            model[model.pop("grid_option")] = model.pop("grid") or "auto"
        if model["l2"] is None and model["C"] is None:
            model["C"] = 1.0
        flat = {**model, **selection, **asdict(self.solver)}
        flat |= {setting["name"]: setting["value"] for setting in flat.pop("settings")}
        return {k: list(value) if isinstance(value, tuple) else value for k, value in flat.items()}


def check_method(name: str, loss: str, has_l1: bool, settings: Sequence[Setting]) -> None:
    """Refuse a method that cannot take these. An objective of one's own has no `loss`."""
    method = METHODS[name]
    if method.needs_linear_model and not loss:
        raise InputError(
            f"--method {name} needs a linear model, whose curvature it measures. "
            "For an objective of your own, use --method lbfgs or rs-nag."
        )
    for setting in settings:
        if setting.name not in method.setting_names:
            owners = [other for other in METHODS if setting.name in METHODS[other].setting_names]
            raise InputError(
                f"--{setting.name.replace('_', '-')} is a setting of the method "
                f"{' or '.join(owners)}, and this job runs {name}. Leave it out."
            )
    if method.settings is not None:
        method.settings(**{setting.name: setting.value for setting in settings})
    if has_l1 and not method.takes_l1:
        raise InputError(
            f"--method {name} needs a smooth penalty, and --l1-ratio adds an L1 part. Leave out "
            "--method, --sketch and --rank, or use --method working-set."
        )
    if method.needs_curvature_bound and loss in LOSSES and LOSSES[loss].curvature_bound == math.inf:
        raise InputError(
            f"--method {name} takes its steps from a bound on the curvature, and --loss {loss} has "
            "none. Use --method auto, adaptive, lbfgs or newton."
        )


def check_workers(count: int) -> None:
    _check_number("workers", count, at_least=1, whole=True)
    if count > MAX_WORKERS:
        raise InputError(f"--workers {count} is above the limit of {MAX_WORKERS}.")


def check_sites(sites: int | Sequence[str]) -> None:
    """A number of workers, or their names."""
    if not isinstance(sites, Sequence):
        check_workers(sites)
        return
    check_workers(len(sites))
    if not all(isinstance(name, str) and name for name in sites) or len(set(sites)) < len(sites):
        raise InputError(f"--sites must be different names, as in north,south, not {list(sites)}.")


def check_masked_sites(count: int) -> None:
    if count < MIN_MASKED_SITES:
        raise InputError(
            f"--secure-aggregation needs at least {MIN_MASKED_SITES} sites, and this job has "
            f"{count}. With two, each could take its own numbers from the sum and have the "
            "other's. Add sites or --workers, or go without masks."
        )


def check_choice(name: str, value: object, choices: list[Any]) -> None:
    if value not in choices:
        raise InputError(f"--{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")


def _check_number(
    name: str,
    value: Any,
    above: float = -math.inf,
    at_least: float = -math.inf,
    whole: bool = False,
) -> None:
    if value is None:
        return
    is_number: bool = isinstance(value, numbers.Integral if whole else numbers.Real)
    if not (is_number and above < value < math.inf and value >= at_least):
        bound = f" above {above:g}" if above > -math.inf else ""
        bound += f" of at least {at_least:g}" if at_least > -math.inf else ""
        kind = "whole" if whole else "finite"
        raise InputError(f"--{name} must be a {kind} number{bound}, not {value!r}.")
