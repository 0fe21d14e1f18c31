"""The linear predictor of one row of plain Python values, without a frame or a design.

It knows ordinary rows only. For any other it gives None, and the general way then finds the answer,
the warning or the error.
"""

from __future__ import annotations

import ast
import math
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.design.columns import Numbers, read_column
from glmfast.design.inputs import RowLabels
from glmfast.formulas import splines
from glmfast.formulas.column_types import NumberType
from glmfast.formulas.contrasts import Coding
from glmfast.formulas.encoding import FormulaEncoding
from glmfast.formulas.expressions import Numeric
from glmfast.formulas.predictors import Predictor

Row = Mapping[str, Any]
Entries = Sequence[tuple[int, float]]  # places, with the values that are not zero
_Reader = Callable[[Row], Entries]  # of an atom's numeric columns or its levels

_NUMBERS = (float, int, np.floating, np.integer)
_ONE_ROW = RowLabels(1)


class _Unusual(Exception):
    pass


class SingleRow:
    def __init__(self, encoding: FormulaEncoding, coefficients: Floats, doubtful: Mask) -> None:
        """A row that touches a `doubtful` coefficient is not ordinary."""
        layout = encoding.layout
        self._effects = np.where(doubtful, np.nan, coefficients).tolist()
        self._shifts: Mapping[str, Any] = encoding.shifts
        self._offsets = [_reader(predictor) for predictor in encoding.offsets]
        self._readers = [_reader(predictor) for predictor in layout.predictors.values()]
        atoms = list(layout.predictors)
        # For each block: its first column, and for each atom its reader's place and its columns.
        self._blocks: list[tuple[int, list[tuple[int, list[Entries]]]]] = []
        start = 0
        for codings in layout.block_codings():
            factors, stride = [], 1
            for atom, coding in codings:
                factors.append(
                    (atoms.index(atom), _columns(layout.predictors[atom], coding, stride))
                )
                stride *= len(coding.names)
            self._blocks.append((start, factors))
            start += stride

    def linear_predictor(self, row: Row) -> float | None:
        try:
            eta = sum(value for reader in self._offsets for _, value in reader(row)) + 0.0
            for role, name in self._shifts.items():
                shift = _number(row[name])
                eta += math.log(shift) if role == "exposure" else shift
            values, effects = [reader(row) for reader in self._readers], self._effects
        except Exception:  # a term may be the user's own code
            return None
        for start, factors in self._blocks:
            entries = [(start, 1.0)]
            for atom, columns in factors:
                entries = [
                    (first + shift, scale * value * weight)
                    for first, scale in entries
                    for place, value in values[atom]
                    for shift, weight in columns[place]
                ]
            for column, value in entries:
                eta += effects[column] * value
        return eta if math.isfinite(eta) else None


def single_row(new: Any) -> Row | None:
    """A dict of single values, or of lists with one each, as the former."""
    if type(new) is not dict:
        return None
    row = {}
    for name, value in new.items():
        if type(value) is list and len(value) == 1:
            value = value[0]
        if not isinstance(value, str) and hasattr(value, "__len__"):
            return None
        row[name] = value
    return row


def _columns(predictor: Predictor, coding: Coding, stride: int) -> list[Entries]:
    """For each level or numeric column, the block's columns that it enters."""
    found: list[list[tuple[int, float]]] = [[] for _ in predictor.levels or predictor.full.names]
    if coding.mixing is None:
        assert coding.picks is not None
        triples: Any = ((place, k, 1.0) for k, place in enumerate(coding.picks.tolist()))
    else:
        mixing = coding.mixing.tocoo()
        triples = zip(mixing.row.tolist(), mixing.col.tolist(), mixing.data.tolist(), strict=True)
    for place, column, weight in triples:
        found[place].append((stride * column, weight))
    return list(found)


def _number(value: Any) -> float:
    if not (isinstance(value, _NUMBERS) and math.isfinite(value)):
        raise _Unusual
    return float(value)


def _reader(predictor: Predictor) -> _Reader:
    expression, name = predictor.expression, predictor.expression.plain_column
    if name is not None and predictor.levels is not None:
        places = {level: ((place, 1.0),) for place, level in enumerate(predictor.levels)}
        return lambda row: places[row[name]]
    if name is not None:
        return lambda row: ((0, _number(row[name])),)
    is_arithmetic = (
        predictor.levels is None
        and predictor.row_by_row
        and expression.is_arithmetic
        and all(isinstance(expression.types.get(name), NumberType) for name in expression.columns)
    )
    if not is_arithmetic:
        return lambda row: _evaluated(predictor, row)
    return _spline_reader(predictor) or (lambda row: _computed(predictor, row))


def _evaluated(predictor: Predictor, row: Row) -> Entries:
    columns = {name: read_column([row[name]], name) for name in predictor.expression.columns}
    if any((gaps := column.missing()) is not None and gaps[0] for column in columns.values()):
        raise _Unusual
    value = predictor.evaluate(columns, _ONE_ROW)
    if isinstance(value, Numeric):
        return [(k, float(column.values[0])) for k, column in enumerate(value.columns)]
    return [(int(predictor.codes(value.factor, _ONE_ROW)[0]), 1.0)]


def _computed(predictor: Predictor, row: Row) -> Entries:
    """Arithmetic needs no pandas."""
    expression = predictor.expression
    result = expression.run_on({n: np.array([_number(row[n])]) for n in expression.columns}, {})
    result = getattr(result, "__wrapped__", result)
    values = np.ravel(list(result.values()) if isinstance(result, dict) else result).tolist()
    if len(values) != len(predictor.full.names):
        raise _Unusual
    return [(place, _number(value)) for place, value in enumerate(values)]


def _spline_reader(predictor: Predictor) -> _Reader | None:
    """Of a spline of a column as it is. Within the knots, a row needs only its piece's cubics."""
    expression, call = predictor.expression, predictor.expression.code.tree.body
    knots = expression.states.get(0, {}).get("knots")
    if not (knots and isinstance(call, ast.Call) and call.args):
        return None
    if not isinstance(call.args[0], ast.Name) or len(expression.columns) != 1:
        return None
    (name,), (low, high) = expression.columns, (knots[0], knots[-1])
    grid = Numbers(np.linspace(low, high, splines.FEWEST_ROWS + 1))
    columns = getattr(expression.evaluate({name: grid}, RowLabels(len(grid))), "columns", None)
    if not isinstance(columns, splines.SplineColumns):
        return None
    breaks, cubics = columns.pieces.breaks.tolist(), columns.mixing.reshape(-1, 4, len(columns))

    def read(row: Row) -> Entries:
        if not low <= (x := _number(row[name])) <= high:
            return _computed(predictor, row)
        piece = bisect_right(breaks, x) - 1
        t = (x - breaks[piece]) / (breaks[piece + 1] - breaks[piece])
        s = 1 - t
        values = np.dot((s * s * s, 3 * s * s * t, 3 * s * t * t, t * t * t), cubics[piece])
        return [(place, value) for place, value in enumerate(values.tolist()) if value]

    return read
