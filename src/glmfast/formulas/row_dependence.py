"""Finds the terms whose value for a row depends on the other rows, as that of x - x.mean() does.

Code of known parts is judged by reading it. Any other is tried on other sets of rows.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Indices
from glmfast.design.columns import Column, Factor, Numbers
from glmfast.design.inputs import RowLabels
from glmfast.errors import InputError
from glmfast.formulas.code import arguments_of, called_name, dotted, is_method
from glmfast.formulas.expressions import Expression, Numeric, Value
from glmfast.formulas.vocabulary import KNOWN, METHODS, is_stateful

_ELEMENTWISE = (KNOWN["I"], KNOWN["cbind"], np.clip, np.round, np.where)
# These take one value per row, and then options such as knots.
_WITH_OPTIONS = (KNOWN["C"], KNOWN["cut"], KNOWN["lump"], np.digitize, np.interp, np.isin)
_WITH_SEVERAL_COLUMNS = {"bs", "cbind", "cc", "cr", "cs", "poly", "s", "te"}
_ACROSS_ROWS = {
    *("all", "any", "argmax", "argmin", "argsort", "average", "count", "cummax", "cummin"),
    *("cumprod", "cumsum", "diff", "duplicated", "idxmax", "idxmin", "max", "mean", "median"),
    *("min", "nanmax", "nanmean", "nanmedian", "nanmin", "nanstd", "nansum", "nunique"),
    *("pct_change", "percentile", "prod", "ptp", "qcut", "quantile", "rank", "roll", "shift"),
    *("sort", "std", "sum", "var"),
}
_SAMPLE = 200  # rows that take part in the trials
_ALONE = 4  # of them, those that are also tried alone besides the extremes
_RANKED = 3  # inputs, and columns of the result, whose extremes and halves are tried


def read_from_code(expression: Expression) -> bool | None:
    """Whether the code works row by row; None where only a trial can tell."""
    if expression.smooth_calls:  # those of its arguments that read columns are its variables
        (call,), code = expression.smooth_calls, expression.code
        verdicts = [_read(own, expression) for own in arguments_of(call) if code.columns_in(own)]
        return False if False in verdicts else None if None in verdicts else True
    verdict = _read(expression.code.tree.body, expression)
    # A mean that stands in for missing values is never used, as those rows are gone.
    return None if verdict is False and expression.filled_columns else verdict


def _read(node: ast.expr, expression: Expression) -> bool | None:
    code = expression.code
    options: list[ast.expr] = []
    match node:
        case ast.Constant() | ast.Attribute(ast.Name("np")):
            return True
        case ast.Name(name):
            return name not in expression.own or np.isscalar(expression.own[name]) or None
        case ast.UnaryOp(_, operand):
            operands = [operand]
        case ast.Attribute(operand, name) if name in METHODS:
            operands = [operand]
        case ast.BinOp(left, operator, right) if not isinstance(operator, ast.MatMult):
            operands = [left, right]
        case ast.Compare(left, [sign], [right]) if not isinstance(sign, ast.In | ast.NotIn):
            operands = [left, right]
        case ast.Call() if operands := arguments_of(node):
            function = expression.function_of(node)
            method = called_name(node) if is_method(node) else None
            if _reads_across_rows(node, operands[0], expression):
                return False
            if method == "isin" or _takes_options(function):
                operands, options = operands[:1], operands[1:]
            elif method not in METHODS and not _is_elementwise(function):
                return None
        case _:
            return None
    verdicts = [_read(operand, expression) for operand in operands]
    if False in verdicts:
        return False
    return None if None in verdicts or any(map(code.columns_in, options)) else True


def _takes_options(function: Any) -> bool:
    learning = (known for known in KNOWN.values() if is_stateful(known))
    return any(function is known for known in (*_WITH_OPTIONS, *learning))


def _is_elementwise(function: Any) -> bool:
    if isinstance(function, np.ufunc):
        return function.signature is None
    return any(function is known for known in _ELEMENTWISE)


def _reads_across_rows(call: ast.Call, operand: ast.expr, expression: Expression) -> bool:
    """As x.mean() does, but not g.str.count('a') or cbind(x, z).max(axis=1)."""
    if called_name(call) not in _ACROSS_ROWS or dotted(call.func) in expression.own:
        return False
    if isinstance(operand, ast.Attribute) and operand.attr in ("str", "dt"):
        return False
    if any(dotted(part) in _WITH_SEVERAL_COLUMNS for part in ast.walk(operand)):
        return False
    return bool(expression.code.columns_in(operand)) and _read(operand, expression) is not None


def passes_trials(expression: Expression, value: Value, columns: Mapping[str, Column]) -> bool:
    """Whether some rows keep their values in other company."""
    inputs = {name: columns[name] for name in expression.columns}
    results = value.columns if isinstance(value, Numeric) else (value.factor,)
    ranks = [_ranks(c) for c in (*list(inputs.values())[:_RANKED], *results[:_RANKED])]
    extremes = np.unique([[rank.argmin(), rank.argmax()] for rank in ranks])
    n_rows = len(results[0])
    drawn = np.random.default_rng(0).choice(n_rows, min(n_rows, _SAMPLE), replace=False)
    sample = np.concatenate([extremes, drawn])
    inputs = {name: _sampled(column, sample) for name, column in inputs.items()}
    wanted = _table([column.take(sample) for column in results])

    def keeps_values(rows: Indices, given: Mapping[str, Column], n_given: int) -> bool:
        again = expression.evaluate(given, RowLabels(n_given))
        found = again.columns if isinstance(again, Numeric) else (again.factor,)
        return _agree(_table(found)[: len(rows)], wanted, rows)

    for rows in _subsets([rank[sample] for rank in ranks], len(extremes) + _ALONE):
        try:
            if not keeps_values(rows, {k: c.take(rows) for k, c in inputs.items()}, len(rows)):
                return False
        except InputError:
            return False
    # Only a new value shows x - min(x) where x is the same in every row, as in a partition.
    for direction in (-1, 1):
        given = {name: _with_outlier(column, direction) for name, column in inputs.items()}
        try:
            if not keeps_values(np.arange(len(sample)), given, len(sample) + 1):
                return False
        except InputError:
            continue  # the function need not be defined out there
    return True


def _subsets(ranks: list[NDArray[Any]], n_alone: int) -> Iterator[Indices]:
    """The large ones come first, since a function may warn where its rows are all alike."""
    for rank in ranks:
        order = np.argsort(rank, kind="stable")
        yield from np.array_split(order[::-1], 2)
    for row in range(min(n_alone, len(ranks[0]))):
        yield np.array([row, row])  # twice, so that a variance is zero rather than undefined


def _ranks(column: Column) -> NDArray[Any]:
    """Numbers that sort as the column does, where it can be sorted quickly."""
    if isinstance(column, Numbers):
        return column.values
    if isinstance(column, Factor):
        return column.codes
    is_time = column.series.dtype.kind in "Mm"
    return column.series.array.asi8 if is_time else np.arange(len(column))


def _sampled(column: Column, rows: Indices) -> Column:
    """Text keeps only the levels of these rows, since it may have one for each of millions."""
    if not isinstance(column, Factor) or column.declared:
        return column.take(rows)
    used, codes = np.unique(column.codes[rows], return_inverse=True)
    return replace(column, codes=codes, levels=tuple(column.levels[k] for k in used.tolist()))


def _with_outlier(column: Column, direction: int) -> Column:
    """With one more row, whose number lies beyond the others."""
    if not isinstance(column, Numbers) or column.values.dtype.kind not in "if":
        return column.take(np.append(np.arange(len(column)), 0))
    values = column.values.astype(f"{column.values.dtype.kind}8")
    with np.errstate(over="ignore"):
        outlier = (values.max() if direction > 0 else values.min()) + direction * (
            np.ptp(values) + 1
        )
    return Numbers(np.append(values, outlier))


def _table(columns: Any) -> NDArray[Any]:
    """A row of numbers, or the one level, for each row."""
    if isinstance(first := columns[0], Factor):
        return np.array(first.levels, object)[first.codes, np.newaxis]
    return np.column_stack([column.values for column in columns]).astype(np.float64)


def _agree(found: NDArray[Any], wanted: NDArray[Any], rows: Indices) -> bool:
    if found.dtype != wanted.dtype or found.shape[1] != wanted.shape[1]:
        return False
    if wanted.dtype == object:
        return bool((found == wanted[rows]).all())
    # Vector instructions may round a row otherwise in another place.
    return bool((np.abs(found - wanted[rows]) <= 1e-9 * np.abs(wanted).max(axis=0)).all())
