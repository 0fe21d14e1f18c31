"""Reads a model given as arrays: a response, a matrix, and vectors of weights and offsets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design import tables
from glmfast.design.inputs import Inputs, NewRows, RowLabels, Term, Variable
from glmfast.design.matrix import Design
from glmfast.design.numbers import as_numbers, index_of, is_pandas, is_sparse
from glmfast.errors import InputError


@dataclass(frozen=True)
class ArrayEncoding:
    """New rows are a matrix of the same width, or a frame with the same column names."""

    column_names: tuple[Any, ...]
    constant: int | None  # the column that looks like an intercept
    by_name: bool
    labelled: bool
    needs_offset: bool
    needs_exposure: bool
    # Where the model has only some columns of the user's matrix: that matrix's width, and theirs.
    chosen_from: tuple[int, tuple[int, ...]] | None = None
    adds_constant: bool = False  # the first column is ones that the user's rows do not have

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(
            Term(str(name), (column,), frozenset([] if column == self.constant else [f"#{column}"]))
            for column, name in enumerate(self.column_names)
        )

    def encode(self, new: Any, offset: Any, exposure: Any, unseen: str = "raise") -> NewRows:
        if unseen != "raise":
            raise InputError("unseen= is for the levels of a formula's factors. Leave it out.")
        design, index = self._read(new)
        labels = RowLabels(design.n_rows, None, index)
        total = None
        for name, given, needed in (
            ("offset", offset, self.needs_offset),
            ("exposure", exposure, self.needs_exposure),
        ):
            if given is not None:
                shift = read_shift(name, given, labels)
                total = shift if total is None else total + shift
            elif needed:
                raise require_shift(name)
        gaps = tables.rows_with_nan(design)
        if total is not None:
            gaps |= np.isnan(total)
        if gaps.any():
            kept = np.flatnonzero(~gaps)
            design, labels = design.take(kept), RowLabels(labels.n_given, kept, index)
            total = None if total is None else total[kept]
        tables.refuse_not_finite(design, [str(name) for name in self.column_names], labels)
        return NewRows(design, labels, total)

    def _read(self, new: Any) -> tuple[Design, Any]:
        width = len(self.column_names)
        if is_pandas(new, "Series") and width > 1:
            new = new.to_frame().T
        if isinstance(new, Mapping) and not is_sparse(new):  # a DOK matrix is a dict
            import pandas as pd

            new = pd.DataFrame({name: np.atleast_1d(values) for name, values in new.items()})
        columns = tables.named_columns(new)
        if columns is None:
            if not is_sparse(new) or new.ndim == 1:
                new = as_numbers(new, "new")
                new = new.reshape((-1, 1) if width == 1 else (1, -1)) if new.ndim < 2 else new
            design = tables.design_from_matrix(new, "new")
        else:
            by_name = self.by_name and not is_pandas(new, "Series")
            design = tables.design_from_columns(
                self._match(columns) if by_name else columns, len(new)
            )
        if self.adds_constant and design.n_columns == (self.chosen_from or (width,))[0] - 1:
            design = with_ones(design)
        if self.chosen_from is not None and design.n_columns == self.chosen_from[0] != width:
            design = design.select(np.array(self.chosen_from[1]))
        if design.n_columns != width:
            hint = " Was add_constant left out?" if design.n_columns == width - 1 else ""
            raise InputError(
                f"the model has {width} columns, but the new rows have {design.n_columns}.{hint}"
            )
        return design, index_of(new)

    def _match(self, columns: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        if self.adds_constant:
            columns = [(self.column_names[0], np.ones(len(columns[0][1]))), *columns]
        names = [name for name, _ in columns]
        if tuple(names) == self.column_names:
            return columns
        for name in self.column_names:
            if names.count(name) != 1 or self.column_names.count(name) != 1:
                problem = "is ambiguous" if name in names else "is missing"
                hint = (
                    " Add it with add_constant(new, has_constant='add')." if name == "const" else ""
                )
                raise InputError(f"the model's column {name!r} {problem} in the new rows.{hint}")
        return [columns[names.index(name)] for name in self.column_names]


def read_arrays(
    endog: Any,
    exog: Any,
    vectors: Mapping[str, Any],
    missing: str,
    also_drop: Mask | None = None,
    may_be_empty: bool = False,
) -> Inputs:
    """`vectors` holds the offset, exposure and weights that were given, by their names."""
    dropping = options.one_of("missing", missing, ("raise", "drop", "none")) == "drop"
    columns = tables.named_columns(exog)
    if columns is None:
        design = tables.design_from_matrix(exog, "exog")
    else:
        design = tables.design_from_columns(columns, len(exog))
    variables: dict[str, Any] = {"response": _read_response(endog)}
    variables.update((name, read_vector(name, given)) for name, given in vectors.items())
    _check_shapes(design, variables)
    index = common_index({"endog": endog, "exog": exog, **vectors})

    labels = RowLabels(design.n_rows, None, index)
    if dropping:
        gaps = tables.rows_with_nan(design)
        for variable in variables.values():
            gaps |= np.isnan(variable.values).reshape(len(gaps), -1).any(axis=1)
        if also_drop is not None:
            gaps |= also_drop
        if gaps.all() and not may_be_empty:
            raise InputError(f"no rows are left: each of the {len(gaps):,} has a missing value.")
        if gaps.any():
            kept = np.flatnonzero(~gaps)
            design, labels = design.take(kept), RowLabels(len(gaps), kept, index)
            variables = {key: Variable(v.name, v.values[kept]) for key, v in variables.items()}
    for variable in variables.values():
        tables.refuse_gaps(variable, labels)

    constant = _apparent_constant(design)
    encoding = ArrayEncoding(
        default_names(design.n_columns, constant)
        if columns is None
        else tuple(n for n, _ in columns),
        constant,
        by_name=columns is not None,
        labelled=columns is not None or index is not None,
        needs_offset="offset" in vectors,
        needs_exposure="exposure" in vectors,
    )
    return Inputs(
        design=design, encoding=encoding, labels=labels, notes=(), columns={}, **variables
    )


def narrowed(inputs: Inputs, columns: list[int]) -> Inputs:
    """With only some of the columns."""
    old: Any = inputs.encoding
    width, places = old.chosen_from or (len(old.column_names), range(len(old.column_names)))
    encoding = replace(
        old,
        column_names=tuple(old.column_names[column] for column in columns),
        constant=columns.index(old.constant) if old.constant in columns else None,
        chosen_from=(width, tuple(places[column] for column in columns)),
    )
    return replace(
        inputs, design=inputs.design.select(np.array(columns, np.int64)), encoding=encoding
    )


def with_ones(design: Design) -> Design:
    """With a first column of ones, which takes no memory."""
    return replace(design, dense=(np.broadcast_to(1.0, design.stored_rows), *design.dense))


def add_constant(data: Any, prepend: bool = True, has_constant: str = "skip") -> Any:
    """A copy of a matrix or frame with a column of ones, named ``const`` in a frame.

    Parameters
    ----------
    data
        An array, a sparse matrix, or a pandas, polars or Arrow frame.
    prepend
        Whether the ones come first rather than last.
    has_constant
        What to do if a column is constant and not zero: ``"skip"``, ``"add"`` or ``"raise"``.

    Examples
    --------
    >>> add_constant([2.0, 3.0])
    array([[1., 2.],
           [1., 3.]])
    """
    policy = options.one_of("has_constant", has_constant, ("skip", "add", "raise"))
    prepend = options.flag("prepend", prepend)
    if is_pandas(data, "Series"):
        data = data.to_frame()
    columns = tables.named_columns(data)
    if columns is not None:
        constant = any(_holds_constant(values) for _, values in columns)
    else:
        design = tables.design_from_matrix(data, "data")
        if design.sparse is None:
            data = design.dense[0].reshape(design.n_rows, design.n_columns)
        constant = any(_is_constant(design.column(k)) for k in _constant_candidates(design))
    if constant and policy == "raise":
        raise InputError("the data already have a constant column.")
    if constant and policy == "skip":
        return data
    if columns is not None:
        return _frame_with_constant(data, [name for name, _ in columns], prepend)
    ones = np.ones((data.shape[0], 1), data.dtype if data.dtype.kind == "f" else np.float64)
    parts = [ones, data] if prepend else [data, ones]
    if is_sparse(data):
        from scipy import sparse

        return sparse.hstack([data.__class__(part) for part in parts], data.format)  # past a proxy
    return np.hstack(parts)


def _frame_with_constant(frame: Any, names: list[Any], prepend: bool) -> Any:
    if "const" in names:
        raise InputError("the data already have a column named 'const'. Rename it.")
    if is_pandas(frame, "DataFrame"):
        frame = frame.copy()
        frame.insert(0 if prepend else len(names), "const", 1.0)
        return frame
    import narwhals

    order = ["const", *names] if prepend else [*names, "const"]
    return (
        narwhals.from_native(frame).with_columns(const=narwhals.lit(1.0)).select(order).to_native()
    )


def _holds_constant(column: Any) -> bool:
    try:
        return _is_constant(as_numbers(column, "data"))
    except InputError:
        return False


def _is_constant(values: Any) -> bool:
    return bool(len(values) and values[0] != 0 and np.all(values == values[0]))


def _constant_candidates(design: Design) -> list[int]:
    """The columns that are constant and not zero in rows spread over the design."""
    if not design.n_rows:
        return []
    step = design.n_rows // 64 + 1
    if len(design.dense) == 1 and design.dense[0].ndim == 2 and design.selection is None:
        rows = design.dense[0][::step]
    else:
        rows = design.take(np.arange(0, design.n_rows, step)).to_dense()
    ends = enumerate(zip(rows[0].tolist(), rows[-1].tolist(), strict=True))
    alike = [(column, first) for column, (first, last) in ends if first == last != 0]
    return [column for column, first in alike if set(rows[:, column].tolist()) == {first}]


def _apparent_constant(design: Design) -> int | None:
    """It only names a column, which is not worth a read of all rows."""
    return next(iter(_constant_candidates(design)), None)


def default_names(width: int, constant: int | None) -> tuple[str, ...]:
    names = [f"x{k}" for k in range(1, width + (constant is None))]
    if constant is not None:
        names.insert(constant, "const")
    return tuple(names)


def _read_response(endog: Any) -> Variable:
    columns = None if is_pandas(endog, "Series") else tables.named_columns(endog)
    if columns:
        name = " + ".join(str(name) for name, _ in columns)
        values = np.column_stack([as_numbers(values, str(name)) for name, values in columns])
    else:
        name = _name_of(endog, "y")
        values = as_numbers(endog, name)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 0 or values.shape[1:] not in ((), (2,)):
        raise InputError(
            "the response must be a vector, or two columns of successes and failures, but its "
            f"shape is {values.shape}."
        )
    return Variable.copied(name, values)


def read_vector(role: str, given: Any) -> Variable:
    name = _name_of(given, role)
    values = as_numbers(given, name)
    if values.ndim == 0 or values.shape[1:] not in ((), (1,)):
        raise InputError(f"{role} must have one value per row, but its shape is {values.shape}.")
    return Variable.copied(name, values.ravel())


def read_shift(role: str, given: Any, labels: RowLabels) -> Floats:
    """What an offset or an exposure adds to the linear predictor of new rows."""
    if np.isscalar(given):
        given = np.full(labels.n_given, given)
    variable = read_vector(role, given)
    values = variable.values
    if len(values) != labels.n_given:
        raise InputError(f"there are {labels.n_given:,} new rows, but {role} has {len(values):,}.")
    index = index_of(given)
    if index is not None and labels.index is not None:
        compare_indexes("the new rows", labels.index, role, index)
    labels.refuse(variable, np.isinf(values), "a value cannot be infinite", "Correct those rows.")
    if role == "offset":
        return values
    labels.refuse(
        variable, values <= 0, "an exposure cannot be zero or negative", "Correct those rows."
    )
    return np.log(values)


def require_shift(role: str) -> InputError:
    return InputError(
        f"the model was fitted with an {role}, so a prediction needs one too. Pass {role}=, with "
        f"{int(role == 'exposure')} for none."
    )


def _name_of(given: Any, otherwise: str) -> str:
    name = getattr(given, "name", None)
    return otherwise if name is None or name == "" else str(name)


def _check_shapes(design: Design, variables: Mapping[str, Variable]) -> None:
    for role, variable in variables.items():
        if len(variable.values) != design.n_rows:
            raise InputError(
                f"the lengths differ: exog has {design.n_rows:,} rows, but "
                f"{'endog' if role == 'response' else role} has {len(variable.values):,}."
            )
    if design.n_rows == 0:
        raise InputError("the data have no rows.")
    if design.n_columns == 0:
        raise InputError("exog has no columns. For an intercept alone, pass a column of ones.")


def common_index(given: Mapping[str, Any]) -> Any:
    indexes = [
        (role, index) for role, data in given.items() if (index := index_of(data)) is not None
    ]
    for role, index in indexes[1:]:
        compare_indexes(*indexes[0], role, index)
    return indexes[0][1] if indexes else None


def compare_indexes(role: str, index: Any, other_role: str, other: Any) -> None:
    if index.equals(other):
        return
    pairs = enumerate(zip(index.tolist(), other.tolist(), strict=True))
    row, (label, other_label) = next(
        ((row, pair) for row, pair in pairs if repr(pair[0]) != repr(pair[1])),
        (0, (index[0], other[0])),
    )
    raise InputError(
        f"the pandas indexes of {role} and {other_role} differ, first in row {row}: {label!r} "
        f"against {other_label!r}. Align them, or pass .to_numpy() to match rows by position."
    )
