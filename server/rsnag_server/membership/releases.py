"""What a worker of an earlier release can do, by the revision of the protocol that it speaks.

It would ignore an option that it does not know, and so help to fit another model. So whatever a
job asks of a worker has a line here, and a worker that is too old for it is refused by name.
"""

from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import NamedTuple

from rsnag_common import messages as m
from rsnag_common.errors import InputError
from rsnag_common.methods import METHODS
from rsnag_common.problem.task import Plan
from rsnag_common.replies.residuals import SumResiduals
from rsnag_common.schema.columns import EMPTY_LEVEL, Schema, Selection
from rsnag_proto import wire
from rsnag_server.options import Options

RELEASES = ("0.1", "0.2", "0.3")
"""By revision."""

# What a run does only if every site has this revision, and otherwise goes without.
CENTRING = 1
COMPRESSED_START = 1
CURVATURE_CHECKS = 1
SIDE_BY_SIDE = 2
COARSE_UNITS = 2
RESIDUAL_SUMS = 2
SPREAD_GROUPS = 2

_FIRST_LOSSES = ("auto", "logistic", "squared", "softmax")
_SELECTION = {
    **dict.fromkeys(("loss", "label", "drop", "missing", "index_base"), 0),
    **dict.fromkeys(
        ("weights", "exposure", "groups", "categorical", "numeric", "na", "follow_up"), 1
    ),
}
"""Any other field of `Selection` needs this release."""
_REQUESTS: dict[type, int] = {m.Round: 0, m.Audit: 0, SumResiduals: RESIDUAL_SUMS}
"""What a worker needs to take over while this request is out. Any other needs 1."""


class Need(NamedTuple):
    what: str
    revision: int
    is_used: object = True


EVALUATION = Need("--evaluate", 1)
DESCRIBING = Need("describe", 2)


def masks(options: Options) -> Need:
    return Need("--secure-aggregation", 2, options.solver.secure_aggregation)


def of_options(options: Options) -> Iterator[Need]:
    """What the user has asked for."""
    model, method = options.model, options.solver.method
    yield Need(f"--loss {model.selection.loss}", 1, model.selection.loss not in _FIRST_LOSSES)
    yield Need(f"--method {method}", METHODS[method].revision if method in METHODS else 0)
    yield Need("--l1-ratio", 1, model.l1_ratio)
    yield Need("--unpenalised", 1, model.unpenalised)
    yield Need("--standard-errors", 1, model.standard_errors)
    yield Need("--robust", RESIDUAL_SUMS, model.errors_flag == "--robust")
    yield Need(f"the penalty {model.penalty}", 1, model.penalty)
    yield masks(options)
    yield Need("cross-validation", 1, options.validation)
    for field in fields(Selection):
        is_given = getattr(model.selection, field.name) != field.default
        yield Need(f"--{field.name}", _SELECTION.get(field.name, m.REVISION), is_given)


def of_fit(plan: Plan, schema: Schema | None, is_centred: bool, start: bytes) -> Iterator[Need]:
    """What a fit has taken up unasked. `start` is the frame that began it."""
    request = wire.decode_down(start)[1] if start else None
    is_compressed = isinstance(request, m.Start) and request.start is not None
    yield Need(f"the method {plan.method}", METHODS[plan.method].revision)
    yield Need("centring", CENTRING, is_centred)
    yield Need("its warm start", COMPRESSED_START, is_compressed)
    yield Need("leaving out unused indices", 1, schema is not None and schema.indices)
    yield from () if schema is None else of_schema(schema)


def of_schema(schema: Schema) -> Iterator[Need]:
    has_empty_level = any(EMPTY_LEVEL in column.categories[-1:] for column in schema.columns)
    yield Need("a level for empty cells", 2, has_empty_level and schema.means)


def of_request(frame: bytes, made_for: int) -> Need:
    """The request that is out, which was made for workers of this revision."""
    request = wire.decode_down(frame)[1]
    is_coarse = isinstance(request, m.Refine | m.Rescale) or getattr(request, "coarse", False)
    revision = COARSE_UNITS if is_coarse else _REQUESTS.get(type(request), 1)
    return Need("the step that the run is at", min(revision, made_for))


def check(name: str, revision: int, needs: Iterable[Need]) -> None:
    """Refuse a worker of this revision if it is too old for any of these."""
    if unmet := [need for need in needs if need.is_used and need.revision > revision]:
        what = " and ".join(need.what for need in unmet)
        release = RELEASES[max(need.revision for need in unmet)]
        raise InputError(
            f"{name} runs rsnag {RELEASES[revision]}, and {what} needs release {release}.0 "
            "or later. Upgrade rsnag at that site."
        )
