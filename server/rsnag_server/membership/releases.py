"""Which jobs a worker of an earlier release can take.

It would ignore an option that it does not know, and so help to fit another model.
"""

from collections.abc import Sequence
from dataclasses import fields

from rsnag_common import messages as m
from rsnag_common.methods import METHODS
from rsnag_common.schema.columns import Selection
from rsnag_proto import wire
from rsnag_server.options import Options
from rsnag_server.state import RunState

_FIRST_LOSSES = ("auto", "logistic", "squared", "softmax")
_FIRST_SELECTION = ("loss", "label", "drop", "missing", "index_base")


def newer_options(options: Options) -> list[str]:
    """The flags of this job that a worker of revision 0 does not know."""
    model, selection, method = options.model, options.model.selection, options.solver.method
    used = {
        f"--loss {selection.loss}": selection.loss not in _FIRST_LOSSES,
        f"--method {method}": method in METHODS and METHODS[method].revision,
        "--l1-ratio": model.l1_ratio,
        "--unpenalised": model.unpenalised,
        "--standard-errors": model.standard_errors,
        f"the penalty {model.penalty}": model.penalty,
        "cross-validation": options.validation,
    }
    for field in fields(Selection):
        if field.name not in _FIRST_SELECTION:
            used[f"--{field.name}"] = getattr(selection, field.name) != field.default
    return [flag for flag, is_used in used.items() if is_used]


def newer_settings(state: RunState, start: Sequence[bytes]) -> list[str]:
    """What the run has taken up unasked that it does not know. `start` is the journal's."""
    plan, units, schema = state.task.plan, state.setup.units, state.setup.schema
    request = wire.decode_down(start[0])[1] if start else None
    is_new_variant = plan.variant and plan.method != "lbfgs"
    used = {
        f"the method {plan.method}": METHODS[plan.method].revision or is_new_variant,
        "centring": units.shift is not None and units.scale is None,
        "its warm start": isinstance(request, m.Start) and request.start is not None,
        "leaving out unused indices": schema is not None and schema.indices,
    }
    return [what for what, is_used in used.items() if is_used]


def is_always_known(frame: bytes) -> bool:
    """Whether a request is the same whatever the revisions of the sites that it was made for."""
    return isinstance(wire.decode_down(frame)[1], m.Round | m.Audit)
