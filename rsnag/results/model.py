"""A fitted linear model and its file, model.npz."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsnag_common.arrays import Vector
from rsnag_common.errors import InputError
from rsnag_common.formulas.tree import Expression
from rsnag_common.losses import LOSSES
from rsnag_common.schema import layout
from rsnag_common.schema.columns import EMPTY_LEVEL, Column, Schema, Selection, Term
from rsnag_common.schema.normalise import EMPTY, is_number, plain
from rsnag_server.checkpoints.atomic import replacing

FORMAT_VERSION = 3

# What version 1 holds. Other fields go into an array of their own, which its readers pass over.
_FIRST_KEYS = {
    "schema": ("features", "loss", "classes", "columns", "label", "index_base", "means"),
    "selection": ("loss", "label", "drop", "missing", "index_base"),
}
_FIRST_LOSSES = ("logistic", "squared", "softmax")
# A model of just the columns in use is stored with all of them, as version 1 has it, up to this.
_WIDEST_IN_FULL = 2**22 + 1

_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,
)


@dataclass(frozen=True, eq=False)
class Model:
    """Coefficients in the data's own units, and the encoding that turns a raw file into features.

    `coef` has a row for each class under softmax, and one row otherwise. A run on the user's own
    objective has no schema, and its parameters are that one row.
    """

    coef: Vector
    intercept: Vector
    schema: Schema | None
    selection: Selection = field(default_factory=Selection)
    labels: NDArray[Any] | None = None
    """The classes in their own type, where spelling would lose it: True, or the text "1"."""
    recipe: bytes = b""
    """Of a fine-tuned network: which tensors `coef` changes, and how."""

    def __post_init__(self) -> None:
        expected = (1, self.coef.size)
        if self.schema is not None:
            rows = LOSSES[self.schema.loss].outputs(len(self.schema.classes))
            expected = (rows, self.schema.features)
        if self.coef.shape != expected or self.intercept.shape != expected[:1]:
            raise ValueError(
                f"coef and intercept have shapes {self.coef.shape} and {self.intercept.shape}, "
                f"not {expected} and {expected[:1]}"
            )

    @property
    def classes(self) -> NDArray[Any]:
        """The classes in order: numbers if they all are, else text. Empty for regression."""
        if self.labels is not None:
            return self.labels
        names = self.schema.classes if self.schema else ()
        if not all(map(is_number, names)):
            return np.array(names)
        return np.array([json.loads(name) for name in names])

    def decision_function(self, matrix: Any) -> Vector:
        """Scores of encoded rows, dense or sparse: a vector, or for softmax a column a class."""
        scores: Vector = np.asarray(matrix @ self.coef.T) + self.intercept
        return scores[:, 0] if len(self.coef) == 1 else scores

    def predict(self, matrix: Any) -> Vector:
        """Each encoded row's expected value, or its probability of each of `classes`."""
        assert self.schema is not None
        return LOSSES[self.schema.loss].predict(self.decision_function(matrix))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model. After a crash the path holds the old file or the new one, whole."""
        stored = self._in_full()
        schema, more_schema = _split(stored.schema, "schema")
        if self.schema is not None and self.schema.indices:
            more_schema["indices"] = self.schema.indices
        # To a prediction, a column of clusters is what one of groups is: no feature.
        groups = self.selection.groups or self.selection.cluster
        for_readers = replace(self.selection, groups=groups, cluster=None, sheet=None)
        selection, more_selection = _split(for_readers, "selection")
        additions = {"where": more_selection.pop("where", None)}  # which version 2 passes over
        additions |= {"schema": more_schema, "selection": more_selection}
        arrays: dict[str, Any] = {"coef": stored.coef}
        if self.recipe:  # the values are float32 already
            arrays = {"coef": self.coef.astype("f4"), "recipe": np.frombuffer(self.recipe, "u1")}
        with replacing(Path(path)) as stream:
            (np.savez if stored is self else np.savez_compressed)(
                stream,
                format_version=stored._format_version,
                **arrays,
                intercept=self.intercept,
                classes=self.classes,
                schema=json.dumps(schema),
                selection=json.dumps(selection),
                additions=json.dumps(additions),
            )

    def _in_full(self) -> "Model":
        """The same model with a zero for each column that is not in use, unless they are many."""
        schema = self.schema
        if schema is None or not schema.indices or schema.indices[-1] >= _WIDEST_IN_FULL:
            return self
        used, width = list(schema.indices), schema.nominal_features
        coef, means = np.zeros((len(self.coef), width)), np.zeros(width if schema.means else 0)
        coef[:, used], means[used[: len(schema.means)]] = self.coef, schema.means
        full = replace(schema, features=width, indices=(), means=tuple(means.tolist()))
        return replace(self, coef=coef, schema=full)

    @property
    def _format_version(self) -> int:
        """The lowest version whose readers predict rightly with this model."""
        schema, selection = self.schema, self.selection
        if schema is None:
            return 3 if self.recipe else 1
        if schema.terms or any(EMPTY_LEVEL in column.categories[-1:] for column in schema.columns):
            return 3
        # Those readers took the category NA for an empty cell, and 007 for 7.
        categories = (category for column in schema.columns for category in column.categories)
        spelled = any(c.lower() in EMPTY or plain(c) != c for c in categories)
        options = selection.categorical or selection.numeric or selection.na
        return 2 if spelled or options or schema.indices or schema.loss not in _FIRST_LOSSES else 1

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a model file, or the model.npz in a run's folder."""
        path = Path(path, "model.npz") if Path(path).is_dir() else Path(path)
        try:
            with path.open("rb") as stream:
                if stream.read(2) != b"PK":
                    raise _foreign(path)
                stream.seek(0)
                return _from_arrays(np.load(stream, allow_pickle=False), path)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read the model {path}: {error.strerror or error}") from None
        except _DAMAGE as error:
            raise InputError(
                f"the model {path} is damaged or cut short ({error}). Copy it or fit it again"
            ) from None


def _split(value: Any, name: str) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """The fields that version 1 has, and those others that are set."""
    if value is None:
        return None, {}
    fields = asdict(value)
    first = {key: fields.pop(key) for key in _FIRST_KEYS[name]}
    return first, {key: item for key, item in fields.items() if item}


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is not an rsnag model. Pass the model.npz that `fit --out` wrote")


def _from_arrays(arrays: Mapping[str, NDArray[Any]], path: Path) -> Model:
    if "format_version" not in arrays:
        raise _foreign(path)
    version = int(arrays["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this rsnag reads up to {FORMAT_VERSION}. "
            "Upgrade rsnag"
        )
    if "coef" not in arrays:
        raise _foreign(path)
    coef, intercept = (arrays[name].astype(np.float64) for name in ("coef", "intercept"))
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError("a coefficient is not finite")
    schema, selection = (_json(arrays[name]) for name in ("schema", "selection"))
    if "additions" in arrays:
        additions = _json(arrays["additions"])
        schema, selection = (
            schema and schema | additions["schema"],
            selection | additions["selection"],
        )
        selection["formula"] = _tree(selection.get("formula"))
        selection["where"] = _tree(additions.get("where"))
    if schema is not None:
        columns = tuple(Column(**column) for column in schema["columns"])
        terms = tuple(Term(**term) for term in schema.get("terms", ()))
        schema = Schema(**{**schema, "columns": columns, "terms": terms})
        if terms and layout.count(schema) != schema.features:
            raise ValueError("its terms do not match its features")
        if (used := list(schema.indices)) and len(used) < schema.features:
            means = tuple(schema.means[column] for column in used) if schema.means else ()
            coef, schema = coef[:, used], replace(schema, features=len(used), means=means)
    labels = arrays["classes"]
    if labels.shape != (len(schema.classes) if schema else 0,):
        raise ValueError("its classes do not match its schema")
    recipe = arrays["recipe"].tobytes() if "recipe" in arrays else b""
    return Model(coef, intercept, schema, Selection(**selection), labels, recipe=recipe)


def _tree(node: Any) -> Any:
    return node and Expression(**node | {"operands": tuple(map(_tree, node["operands"]))})


def _json(text: NDArray[Any]) -> Any:
    return json.loads(str(text), object_hook=_with_tuples)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(item) if isinstance(item, list) else item for key, item in fields.items()}
