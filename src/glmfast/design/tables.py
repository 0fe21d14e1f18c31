"""A matrix, a sparse matrix or a frame of numbers as a design, and the check for its bad values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Mask
from glmfast.design.inputs import RowLabels, Variable
from glmfast.design.matrix import Design
from glmfast.design.numbers import as_numbers, is_pandas, is_sparse, library_of
from glmfast.errors import InputError

DROP_REMEDY = 'Remove or fill those rows, or pass missing="drop".'


def named_columns(table: Any) -> list[tuple[Any, Any]] | None:
    """The name and the values of each column of a frame; None for anything else."""
    if is_pandas(table, "DataFrame"):
        return list(table.items())
    if is_pandas(table, "Series"):
        return [("x1" if table.name is None else table.name, table)]
    if isinstance(table, np.ndarray) or not hasattr(table, "columns"):
        return None
    if library_of(table) == "pyarrow":
        return list(zip(table.column_names, table.columns, strict=True))
    import narwhals

    frame = narwhals.from_native(table, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        return None
    return [(column.name, column.to_native()) for column in frame.iter_columns()]


def design_from_columns(columns: Sequence[tuple[Any, Any]], n_rows: int) -> Design:
    return Design(n_rows, tuple(as_numbers(values, str(name)) for name, values in columns))


def design_from_matrix(matrix: Any, name: str) -> Design:
    if is_sparse(matrix):
        return _sparse_design(matrix, name)
    array = as_numbers(matrix, name)
    if array.ndim not in (1, 2):
        raise InputError(
            f"{name!r} must be a matrix with a row per observation, but it has {array.ndim} "
            "dimensions."
        )
    return Design(len(array), (array,))


def _sparse_design(matrix: Any, name: str) -> Design:
    from scipy import sparse

    if matrix.ndim != 2:
        raise InputError(f"{name!r} must be a matrix, but its shape is {matrix.shape}.")
    try:
        if matrix.format in ("csr", "csc", "bsr"):
            # SciPy's own conversions trust the indices. The check may edit, so it gets a view.
            parts = (matrix.data, matrix.indices, matrix.indptr)
            getattr(sparse, f"{matrix.format}_array")(parts, matrix.shape).check_format()
        rows = sparse.csr_array(matrix)
    except ValueError as error:
        raise InputError(f"{name!r} is not a valid sparse matrix: {error}.") from error
    values = as_numbers(rows.data, name).astype(np.float64, copy=False)
    rows = sparse.csr_array((values, rows.indices, rows.indptr), rows.shape)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    return Design(rows.shape[0], sparse=rows)


def rows_not_finite(design: Design) -> Mask:
    """Zero times a NaN or an infinity is NaN, so one compiled product finds them all."""
    return np.isnan(design.times(np.zeros(design.n_columns)))


def rows_with_nan(design: Design) -> Mask:
    """An infinity is a mistake rather than a gap, so it does not count."""
    found = rows_not_finite(design)
    suspects = np.flatnonzero(found)
    for part in np.array_split(suspects, len(suspects) * design.n_columns // 2**19 + 1):
        if len(part):
            found[part] = np.isnan(design.take(part).to_dense()).any(axis=1)
    return found


def refuse_not_finite(design: Design, names: Sequence[str], labels: RowLabels) -> None:
    """Raise InputError for the column of the first value that is NaN or infinite, if any is."""
    rows = np.flatnonzero(rows_not_finite(design))
    if not len(rows):
        return
    column = int(np.argmin(np.isfinite(design.take(rows[:1]).to_dense()[0])))
    values = np.zeros(design.n_rows)
    for part in np.array_split(rows, len(rows) * design.n_columns // 2**19 + 1):
        values[part] = design.take(part).to_dense()[:, column]
    refuse_gaps(Variable(names[column], values), labels)


def refuse_gaps(variable: Variable, labels: RowLabels) -> None:
    """Raise InputError if a value is NaN or infinite."""
    values = variable.values
    if variable.measures is not None and math.isfinite(variable.measures[2]):
        return
    finite = np.isfinite(values)
    if np.count_nonzero(finite) == finite.size:
        return
    first = values.flat[np.argmin(finite)]
    remedy = DROP_REMEDY if np.isnan(first) else "Remove or correct those rows."
    labels.refuse(variable, ~finite, "a value cannot be NaN or infinite", remedy)


def refuse_extreme(design: Design, names: Sequence[str], labels: RowLabels) -> None:
    """Raise InputError for the first column whose squares overflow or all underflow, if any."""
    squares = design.weighted_squares(np.ones(design.n_rows))
    for column in np.flatnonzero(~np.isfinite(squares) | (squares < 1e-280)).tolist():
        values = design.column(column)
        if largest := np.abs(values).max():
            size = "large" if largest > 1 else "small"
            rule = f"a column cannot be too {size} for its squares to be summed"
            labels.refuse(
                Variable(names[column], values), np.abs(values) == largest, rule, "Rescale it."
            )
