"""A spline of many rows as cubic pieces, which the core evaluates as it reads x.

formulaic still defines the columns. It is asked for their values at four points of each piece.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.coded import Pieces, bernstein, breaks_around
from glmfast.design.columns import Numbers
from glmfast.design.quantiles import quantiles
from glmfast.formulas.piecewise import SplineColumns
from glmfast.formulas.vocabulary import KNOWN

# On fewer rows, building the columns takes less time than finding their pieces.
FEWEST_ROWS = 20_000
# Of one block in the core, where a piece has four columns for each level that it is crossed with.
MOST_STORED_COLUMNS = 2048
# In widths of the inner knots. A cube of this leaves a double about four digits.
_FAR = 10_000

SPLINES = ("bs", "cr", "cc")
_NAMES = {KNOWN[name]: name for name in SPLINES}
_NODES = np.array([0, 0.28, 0.72, 1])
_Transform = Callable[[Floats], Any]


def in_pieces(transform: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Any:
    """What a call of a transform stands for. None leaves the call, and its errors, to formulaic."""
    name = _NAMES.get(transform) if inspect.isfunction(transform) else None
    if name is None or not arguments or getattr(arguments[0], "ndim", 0) != 1:
        return None
    if len(arguments[0]) < FEWEST_ROWS or arguments[0].dtype != np.float64:
        return None
    x = np.ascontiguousarray(arguments[0])
    try:
        bound = inspect.signature(transform).bind(*arguments, **keywords)
        options = {key: value for key, value in bound.arguments.items() if key != "x"}
        state = dict(options.pop("_state"))
        with np.errstate(all="raise", under="ignore"):
            found = _spline(name, transform, x, options, state)
    except (ArithmeticError, LookupError, TypeError, ValueError):
        return None
    if found is not None:
        keywords["_state"].update(state)
    return found


def far_knot(states: Iterable[Mapping[str, Any]], columns: Sequence[Numbers]) -> float | None:
    """Of the splines that have learnt these and give those: an end knot out of all proportion."""
    for state in states:
        if "knots" not in state:
            continue
        if len(knots := np.unique(state["knots"])) > 2:
            below, above = knots[1] - knots[0], knots[-1] - knots[-2]
            if max(below, above) > _FAR * (knots[-2] - knots[1] or min(below, above)):
                return float(knots[0] if below > above else knots[-1])
        elif len(columns) > 1:
            # Without inner knots, the last column rises from one end to the other.
            is_in_pieces = isinstance(columns, SplineColumns)
            values = columns.pieces.x if is_in_pieces else columns[-1].values  # type: ignore[attr-defined]
            ends = np.array(knots if is_in_pieces else [0.0, 1.0])
            distinct = np.unique(values[:FEWEST_ROWS])
            places = (np.quantile(distinct, [0.1, 0.9]) - ends[0]) / (ends[-1] - ends[0])
            low, high = places if is_in_pieces else np.cbrt(places)
            if len(distinct) > 10 and high - low < 3 / _FAR:
                return float(knots[0] if low > 0.5 else knots[-1])
    return None


def _spline(
    name: str, transform: Any, x: Floats, options: dict[str, Any], state: dict[str, Any]
) -> SplineColumns | None:
    ends = np.array([x.min(), x.max()])
    if not 0 < ends[1] - ends[0] < np.inf or not 0 <= options.get("degree", 3) <= 3:
        return None

    def columns_at(points: Floats) -> Any:
        return transform(points, **options, _state=state)

    is_new = "knots" not in state
    if is_new:
        transform(ends, **_with_knots(name, x, options), _state=state)
    knots = np.unique(state["knots"])
    if state.get("cyclic") and (ends[0] < knots[0] or ends[1] > knots[-1]):
        return None
    if 4 * len(breaks := breaks_around(knots, ends)) > MOST_STORED_COLUMNS:
        return None
    pieces = Pieces(x, breaks)
    if is_new and isinstance(options.get("constraints"), str):
        # It has centred the two ends. The mean is that of the rows, before any is set to zero.
        free = options | {"_state": state | {"constraints": None}}
        if free.get("extrapolation") == "zero":
            del free["extrapolation"]
        means = _interpolated(lambda points: transform(points, **free), pieces)
        state["constraints"] = means.weighted_sums(np.ones(len(x)))[np.newaxis] / len(x)
    return _interpolated(columns_at, pieces)


def _with_knots(name: str, x: Floats, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with `df` turned into the inner knots: quantiles of the values within the
    bounds, and for `cr` and `cc` of the distinct ones."""
    if options.get("df") is None or options.get("knots") is not None:
        return dict(options)
    if name == "bs":
        count = options["df"] - options.get("degree", 3) - bool(options.get("include_intercept"))
    else:
        constraints = options.get("constraints")
        count = options["df"] - 2 + options.get("cyclic", name == "cc")
        count += 0 if constraints is None else len(np.atleast_2d(constraints))
    if count < 0 or options["df"] < 1:
        raise ValueError("too few degrees of freedom")
    if name != "bs" or options.get("extrapolation") != "extend":
        low, high = options.get("lower_bound"), options.get("upper_bound")
        x = x if high is None else x[x <= high]
        x = x if low is None else x[x >= low]
    if name == "bs":
        knots = quantiles(x, np.linspace(0, 1, count + 2)[1:-1])
    else:
        x = np.sort(x)
        repeats = x[1:] == x[:-1]
        x = x[np.append(True, ~repeats)] if repeats.any() else x
        knots = quantiles(x, np.linspace(0, 100, count + 2)[1:-1] / 100, is_sorted=True)
    return {**options, "df": None, "knots": knots}


def _interpolated(columns_at: _Transform, pieces: Pieces) -> SplineColumns:
    """Raises ValueError where the values are not finite, or a piece has too few floats in it."""
    starts, widths = pieces.breaks[:-1, np.newaxis], np.diff(pieces.breaks)[:, np.newaxis]
    nodes = np.minimum(
        starts + widths * _NODES, np.nextafter(pieces.breaks[1:, np.newaxis], -np.inf)
    )
    t = np.where(nodes[:, 3:] > starts, (nodes - starts) / widths, _NODES)  # or one float in all
    with np.errstate(all="ignore"):
        result = columns_at(nodes.ravel())
    values = np.column_stack(list(result.values())).reshape(len(starts), 4, -1)
    if not np.isfinite(values).all() or np.diff(t).min() < 0.1:
        raise ValueError("the spline cannot be interpolated")
    mixing = np.linalg.solve(bernstein(t), values)
    # A column that vanishes at a knot must do so exactly, or rounding error would pass for data.
    mixing[np.abs(mixing) < 1e-14 * np.abs(mixing).max(axis=1, keepdims=True)] = 0
    mixing[:, 0] = values[:, 0]
    return SplineColumns(
        pieces,
        mixing.reshape(4 * len(starts), -1),
        tuple(map(str, result)),
        result.__formulaic_metadata__.spans_intercept,
    )
