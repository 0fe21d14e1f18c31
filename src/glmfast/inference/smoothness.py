"""Tells by its values whether a function has a slope, and how small a step measures that slope."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats, Indices

# Of a variable's values, and of the rows that supply the other variables. NaN where undefined.
Curve = Callable[[Floats, Indices], Floats]

# Central differences over this share of a variable's scale are good to about ten digits.
_STEP = 1e-5
# Numbers closer than this share of their size leave a difference too few digits.
_RESOLUTION = 1e-12
# As a share of the function's size. Arithmetic in single precision makes smaller jumps.
_LEAST_JUMP = 1e-6
# Cuts an interval into 16 uneven parts, so that no regular staircase looks like a line.
_CUTS = np.r_[0, (np.arange(1, 16) + 0.2 * np.sin(np.arange(1, 16) ** 2)) / 16, 1]
# Only a search beside zero, where floats are dense, takes this many rounds.
_MOST_ROUNDS = 28


class Neighbours(NamedTuple):
    """Values, and those just below and above them over which a difference is taken."""

    below: Floats
    values: Floats
    above: Floats


def has_jump(curve: Curve, knots: Floats, rows: Indices) -> bool | None:
    """Whether it jumps between the sorted knots, in any of the rows. None if it is undefined there.

    Each interval is narrowed again and again to where its slope changes most. Its rise beyond the
    common slope then vanishes at a bend, a kink or a root, and grows at a pole. At a jump it stays.
    """
    low, high = np.tile(knots[:-1], len(rows)), np.tile(knots[1:], len(rows))
    rows = np.repeat(rows, len(knots) - 1)
    points, heights = _subdivided(curve, low, high, rows)
    if np.isnan(heights[:, 1:-1]).all():
        return None
    least = _least_jumps(heights)
    history = np.full((len(rows), 2), np.nan)  # the excess of the last two rounds
    for round_ in range(_MOST_ROUNDS):
        bends, excess, low, high = _sharpest_bends(points, heights)
        if round_ == 0:
            history[:] = excess[:, np.newaxis]
        narrow = (high - low <= _RESOLUTION * np.abs(high)) | (round_ == _MOST_ROUNDS - 1)
        steady = np.abs(excess - history[:, 0]) < 0.01 * excess
        if round_ and np.any(narrow & steady & (excess > least)):
            return True
        going = (bends > least) & ~narrow
        if not going.any():
            break
        history = np.column_stack([history[:, 1], excess])[going]
        rows, least = rows[going], least[going]
        points, heights = _subdivided(curve, low[going], high[going], rows)
    return False


def neighbours(
    curves: Sequence[Curve], values: Floats, observed: Floats, counted: Indices
) -> Neighbours | None:
    """None if one of the counted rows lies at an end of the range, and a slope is infinite there.

    They stay within the observed range, where a spline may end. Toward an end at which a curve
    steepens, as a logarithm does, the steps shrink with the distance from it.
    """
    low, high, spread = observed.min(), observed.max(), observed.std() or 1.0
    scales = np.full(len(values), spread)
    for row, end, inward in (
        (counted[values[counted].argmin()], min(low, values.min()), spread),
        (counted[values[counted].argmax()], max(high, values.max()), -spread),
    ):
        straight = min((_straight_scale(c, end, inward, row) for c in curves), default=spread)
        if straight == 0 and values[row] == end:
            return None
        if straight < spread:
            distances = np.maximum(np.abs(values - end), straight)
            np.minimum(scales, distances, out=scales, where=distances > 0)
    steps = np.maximum(_STEP * scales, _RESOLUTION * np.abs(values))
    below, above = values - steps, values + steps
    if low < high:
        np.maximum(below, low, out=below, where=values >= low)
        np.minimum(above, high, out=above, where=values <= high)
    return Neighbours(below, values, above)


def lacks_slope(curve: Curve, around: Neighbours, rows: Indices) -> bool:
    """Whether in any of the rows it is infinitely steep, or undefined just beside the value."""
    below, values, above = (side[rows] for side in around)
    least = 16 * np.spacing(np.abs(values))
    sides = [
        values + np.sign(side - values) * np.maximum(np.abs(side - values) * share, least)
        for share in (2.0**-8, 2.0**-16)
        for side in (below, above)
    ]
    here, *beside = curve(np.concatenate([values, *sides]), np.tile(rows, 5)).reshape(5, -1)
    if np.any(~np.isnan(here) & np.isnan(beside)):
        return True
    wide, narrow = np.abs(beside - here).reshape(2, 2, -1).sum(axis=1)
    shrinkage = (sides[1] - sides[0]) / (sides[3] - sides[2])
    # As the step shrinks, a kink nearby can double the quotient, but no more.
    return bool(np.any((narrow * shrinkage > 2.5 * wide) & (narrow > _LEAST_JUMP * np.abs(here))))


def _subdivided(curve: Curve, low: Floats, high: Floats, rows: Indices) -> tuple[Floats, Floats]:
    """The points that cut each interval, and the curve's heights at them."""
    points = low[:, np.newaxis] + np.outer(high - low, _CUTS)
    points[:, -1] = high  # rounding must not carry it beyond a spline's end
    return points, curve(points.ravel(), np.repeat(rows, len(_CUTS))).reshape(points.shape)


def _least_jumps(heights: Floats) -> Floats:
    """What counts in each interval. Neither a far peak nor a large constant may hide a jump."""
    sizes = np.fmax(np.fmax.reduce(np.abs(heights), axis=1), 1e-3 * np.nanmedian(np.abs(heights)))
    extent = np.nanmax(heights) - np.nanmin(heights)
    return _LEAST_JUMP * np.minimum(sizes, extent) + _RESOLUTION * sizes


def _sharpest_bends(points: Floats, heights: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """For each interval, of the two adjacent parts whose slopes differ most: the height that this
    difference makes, their rise beyond the interval's median slope, and their ends."""
    with np.errstate(all="ignore"):
        slopes = np.diff(heights) / np.diff(points)
        each = np.arange(len(points))
        changes = np.nan_to_num(np.abs(np.diff(slopes)))
        first = changes.argmax(axis=1)
        low, high = points[each, first], points[each, first + 2]
        rises = heights[each, first + 2] - heights[each, first]
        excess = np.abs(rises - np.median(np.nan_to_num(slopes), axis=1) * (high - low))
        return changes[each, first] * (high - low), excess, low, high


def _straight_scale(curve: Curve, end: float, inward: float, row: np.intp) -> float:
    """The largest scale, up to that of `inward`, at which a step from the end finds the slope
    there. It is 0 if the slope grows for ever as the step shrinks."""
    scales = inward * 16.0 ** -np.arange(240)
    points = end + _STEP * scales
    points = points[np.abs(points - end) > max(_RESOLUTION * abs(end), 1e-300)]
    heights = curve(np.r_[end, points], np.full(len(points) + 1, row))
    rises = np.abs(heights[1:] - heights[0])
    resolved = np.logical_and.accumulate(rises > 1e-9 * abs(heights[0]))
    slopes = rises[resolved] / np.abs(points[resolved] - end)
    growth = slopes[1:] / slopes[:-1] - 1
    if len(growth) < 3:  # too few to tell a trend from rounding
        return abs(inward)
    if (settled := growth <= _STEP).any():
        return abs(scales[settled.argmax()])
    return 0.0 if growth[-3:].min() > 0.01 else abs(scales[len(growth)])
