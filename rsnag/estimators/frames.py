"""DataFrames: lining up their columns by name, and encoding raw ones as the sites' files were."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sklearn.utils import _safe_indexing

from rsnag.results.predict import row_warnings
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema, Selection, are_named
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing
from rsnag_server.setup.terms import terms
from rsnag_worker.readers import Query
from rsnag_worker.readers.table import Origin


def column_names(X: Any) -> list[Any] | None:
    """Of a pandas, Polars or Arrow table. In pandas they may be of any type."""
    names = getattr(X, "column_names" if hasattr(X, "num_rows") else "columns", None)
    return None if names is None else list(names)


def are_text(names: Sequence[Any]) -> bool:
    return all(isinstance(name, str) for name in names)


def lined_up(X: Any, names: list[Any] | None) -> Any:
    """A frame's columns in this order, and without names that scikit-learn would not keep."""
    own = column_names(X)
    if own is None or names is None:
        return X
    if own != names:
        places = {name: place for place, name in enumerate(own)}
        if len(places) < len(own) or len(set(names)) < len(names):
            raise InputError("Columns that share a name cannot be lined up. Rename them.")
        lacking = [str(name) for name in names if name not in places]
        extra = list(map(str, places.keys() - set(names)))
        if lacking or extra:
            faults = [f"lacks the column {listing(lacking)}"] if lacking else []
            faults += [f"has the unexpected column {listing(sorted(extra))}"] if extra else []
            raise InputError(f"X {' and '.join(faults)}. Columns line up by name.")
        X = _safe_indexing(X, [places[name] for name in names], axis=1)
    return X if are_text(names) else X.set_axis(range(len(names)), axis=1)


def dummy_names(schema: Schema) -> list[str]:
    """A text column becomes one name for each category, as `pandas.get_dummies` spells them."""
    return terms(schema, "_")


def is_raw(X: Any, schema: Schema, selection: Selection) -> bool:
    """Whether X is a frame with the columns of the files, and not the features made of them."""
    if (names := column_names(X)) is None or not schema.columns:
        return False
    if not any(column.categories for column in schema.columns):
        has_rules = selection.missing != "error" or bool(selection.na)
        return has_rules or names != dummy_names(schema)
    if are_named(schema.columns) and are_text(names):
        return set(names) != set(dummy_names(schema))
    return len(names) != schema.features


def encode(frame: Any, schema: Schema, selection: Selection) -> Query:
    """As `rsnag predict` reads a file."""
    import pyarrow

    from rsnag_worker.readers.arrow import from_arrow

    given = column_names(frame) or []
    names = list(map(str, given))
    wanted = {name_key(column.name) for column in schema.columns}
    if not (are_text(given) or wanted <= set(map(name_key, names))):
        names = [""] * len(names)
    if hasattr(frame, "iloc"):
        columns = [_arrow(frame.iloc[:, place]) for place in range(len(names))]
    else:
        columns = pyarrow.table(frame).columns
    table = pyarrow.table(columns, names=names)
    if not table.num_rows:
        raise InputError("X has no rows.")
    origin = Origin("X", "row", range(1, table.num_rows + 1))
    schema = replace(schema, label=schema.label or selection.label or "")
    return from_arrow(table, origin).query(schema, replace(selection, label=None))


def concerns(query: Query) -> Iterator[str]:
    """What the caller should hear of. Columns that the model does not use are no surprise."""
    yield from (warning for warning in query.warnings if not warning.startswith("Left out"))
    yield from row_warnings(query)


def _arrow(series: Any) -> Any:
    import pyarrow

    try:
        return pyarrow.array(series, from_pandas=True)
    except (pyarrow.ArrowException, TypeError, OverflowError):  # such as numbers beside words
        cells = zip(series, series.isna(), strict=True)
        return pyarrow.array([None if empty else str(cell) for cell, empty in cells], "string")
