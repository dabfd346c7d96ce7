"""Which jobs a worker of an earlier release can take.

It would ignore an option that it does not know, and so help to fit another model.
"""

from dataclasses import fields

from rsnag_common.methods import METHODS
from rsnag_common.schema.columns import Selection
from rsnag_server.options import Options

NEEDED_RELEASE = "0.2.0"
"""The first whose workers have revision 1."""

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
