"""DataFrames: lining up their columns by name, and encoding raw ones as the sites' files were."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing

from rsnag.results.predict import row_warnings
from rsnag_common.errors import InputError
from rsnag_common.schema.columns import Schema, Selection, are_named
from rsnag_common.schema.normalise import name_key
from rsnag_common.text import listing
from rsnag_server.setup.terms import terms
from rsnag_worker.formulas.frame import every_row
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
    if schema.terms:
        return True
    if not schema.columns:
        return False
    if (names := column_names(X)) is None:
        width = len(schema.columns)
        is_dense = np.shape(X)[1:] == (width,) and not hasattr(X, "tocsr")
        return is_dense and [column.name for column in schema.columns] == matrix_names(width)
    if not any(column.categories for column in schema.columns):
        has_rules = selection.missing != "error" or bool(selection.na)
        return has_rules or names != dummy_names(schema)
    if are_named(schema.columns) and are_text(names):
        return set(names) != set(dummy_names(schema))
    return len(names) != schema.features


def as_table(X: Any) -> Any:
    """A frame or a dense matrix in Arrow. A matrix's columns are named x0, x1 and so on."""
    import pyarrow

    if (names := column_names(X)) is None:
        if (X := np.asarray(X)).ndim != 2:
            raise InputError("To be read as a file is, X must be a DataFrame or a dense matrix.")
        names, columns = matrix_names(X.shape[1]), list(map(_arrow, X.T))
    elif hasattr(X, "iloc"):
        columns = [_arrow(X.iloc[:, place]) for place in range(len(names))]
    else:
        columns = pyarrow.table(X).columns
    table = pyarrow.table(columns, names=list(map(str, names)))
    if not table.num_rows:
        raise InputError("X has no rows.")
    return table


def of_batch(batch: Mapping[str, Any]) -> Any:
    """A dict of columns, as Ray Data's `map_batches` gives, in Arrow. A tensor is no feature."""
    import pyarrow

    columns = {name: values for name, values in batch.items() if np.ndim(values) == 1}
    return pyarrow.table(list(map(_arrow, columns.values())), names=list(map(str, columns)))


def matrix_names(width: int) -> list[str]:
    return [f"x{place}" for place in range(width)]


def as_column(values: Any, rows: int, name: str) -> Any:
    if np.shape(values) not in ((rows,), (rows, 1)):
        raise InputError(f"{name} must have one value for each of the {rows:,} rows.")
    return _arrow(np.asarray(values).ravel())


def origin(name: str, table: Any) -> Origin:
    return Origin.of_rows(name, range(table.num_rows))


def encode(frame: Any, schema: Schema, selection: Selection) -> Query:
    """As `rsnag predict` reads a file."""
    from rsnag_worker.readers.arrow import from_arrow

    table = as_table(frame)
    wanted = {name_key(column.name) for column in schema.columns}
    if not (
        are_text(column_names(frame) or ()) or wanted <= set(map(name_key, table.column_names))
    ):
        table = table.rename_columns([""] * table.num_columns)
    schema = replace(schema, label=schema.label or selection.label or "")
    raw = from_arrow(table, origin("X", table))
    return every_row(raw, schema, replace(selection, label=None), site="")


def concerns(query: Query) -> Iterator[str]:
    """What the caller should hear of. Columns that the model does not use are no surprise."""
    yield from (warning for warning in query.warnings if warning.code != "left_out")
    yield from row_warnings(query)


def _arrow(series: Any) -> Any:
    import pyarrow

    try:
        return pyarrow.array(series, from_pandas=True)
    except (pyarrow.ArrowException, TypeError, OverflowError):  # such as numbers beside words
        empties = series.isna() if hasattr(series, "isna") else [c is None for c in series]
        cells = zip(series, empties, strict=True)
        return pyarrow.array([None if empty else str(cell) for cell, empty in cells], "string")
