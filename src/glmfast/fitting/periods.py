"""Covariances for correlation over time: Newey and West's, and Driscoll and Kraay's."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core, options
from glmfast._types import Floats, Indices
from glmfast.design.inputs import RowLabels
from glmfast.design.matrix import Design
from glmfast.design.numbers import are_whole, as_numbers
from glmfast.design.renumbering import crossed
from glmfast.errors import DataWarning, InputError, Note
from glmfast.solver.rows import Clusters

_MOST_LAGS = 100_000
_VALUES_AT_ONCE = 1 << 20


class Panel(NamedTuple):
    """Units and times as they were given. Either may be None."""

    kind: str
    groups: Any
    time: Any


@dataclass(frozen=True)
class Periods(Clusters):
    """The distinct times in their order."""

    numbers: Indices  # of each, in steps from the first
    notes: tuple[Note, ...] = ()

    @classmethod
    def counted(cls, codes: Any) -> Periods:
        count = int(codes.max(initial=-1)) + 1
        return cls(codes.astype(np.int32), count, np.arange(count))


def read_lag_weights(cov_kwds: Mapping[str, Any], kind: str) -> tuple[float, ...]:
    """For the lags from zero to `maxlags`."""
    if cov_kwds.get("maxlags") is None:
        raise InputError(f"cov_type={kind!r} needs cov_kwds={{'maxlags': ...}}.")
    lags = options.whole_number("maxlags", cov_kwds["maxlags"], 0)
    if lags > _MOST_LAGS:
        raise InputError(f"maxlags is {lags:,}, and the limit is {_MOST_LAGS:,}.")
    if "kernel" in cov_kwds and "weights_func" in cov_kwds:
        raise InputError("kernel and weights_func are two names for the same option. Give one.")
    kernel = cov_kwds.get("kernel", cov_kwds.get("weights_func", "bartlett"))
    if not callable(kernel):
        is_flat = options.one_of("kernel", kernel, ("bartlett", "uniform")) == "uniform"
        return tuple(1.0 if is_flat else 1 - lag / (lags + 1) for lag in range(lags + 1))
    weights = as_numbers(kernel(lags), "the kernel's weights")
    if weights.shape != (lags + 1,) or not np.isfinite(weights).all():
        raise InputError(f"the kernel must give {lags + 1} finite weights, for lags 0 to {lags}.")
    return tuple(weights.astype(np.float64).tolist())


def read_periods(values: Any) -> Periods:
    """Whole numbers keep their gaps. Of any other times, only the order counts."""
    from glmfast.design.columns import Factor, Numbers, read_column

    column = read_column(values, "time")
    factor = column.as_factor()
    if isinstance(column, Factor) and not column.ordered and not _sorts_by_time(factor.levels):
        raise InputError(
            f"time holds text such as {factor.levels[0]!r}, whose order is not known. Give "
            "numbers, dates or an ordered categorical."
        )
    codes, count = factor.codes.astype(np.int32), len(factor.levels)
    times = np.array(factor.levels)
    if not (isinstance(column, Numbers) and count > 1 and times.dtype.kind in "iuf"):
        return Periods(codes, count, np.arange(count))
    if not (np.all(np.abs(times) < 2**62) and are_whole(times.astype(np.float64))):
        return Periods(codes, count, np.arange(count))
    numbers = np.rint(times - times[0]).astype(np.int64)
    numbers //= (step := max(int(np.gcd.reduce(numbers)), 1))
    if not (gaps := int(numbers[-1]) + 1 - count):
        return Periods(codes, count, numbers)
    text = (
        f"The times go in steps of {step:,}, and {gaps:,} steps between the first and the last "
        "have no rows. They count among the lags. If they should not, as with 201912 and 202001, "
        "give dates, or number the periods."
    )
    return Periods(codes, count, numbers, (Note(text, DataWarning if gaps > count else None),))


def _sorts_by_time(levels: Sequence[Any]) -> bool:
    """Whether they rise as numbers, or as text such as '2019-12' or '2020Q1'."""
    if any(isinstance(level, str) for level in levels):
        shapes = {re.sub(r"\d", "0", str(level)) for level in levels}
        if len(shapes) > 1 or not re.match(r"0000", shapes.pop()):
            return False
    return list(levels) == sorted(levels)


def panel_ways(panel: Panel, given: list[Clusters], labels: RowLabels) -> list[Clusters]:
    """The units, if the kind has them, and the periods. `given` has what of those was not None."""
    units = None if panel.groups is None else given[0]
    if panel.time is None:
        places = np.arange(labels.n_used)
        if units is None:
            return [Periods.counted(places)]
        order, starts = _core.sort_rows((units.codes, units.count))
        places[order] = np.arange(labels.n_used) - starts[units.codes[order]]
        return [units, Periods.counted(places)]
    periods = given[-1]
    assert isinstance(periods, Periods)
    if panel.kind == "hac-groupsum":
        return [periods]
    if panel.kind == "hac-panel" and units is None:
        codes = np.cumsum(np.diff(periods.codes, prepend=periods.codes[:1]) < 0, dtype=np.int32)
        units = Clusters(codes, int(codes[-1]) + 1)
    cells = (
        periods.codes if units is None else crossed(units.codes, periods.codes, periods.count)[0]
    )
    if (repeats := np.bincount(cells)[cells] > 1).any():
        first, second = np.flatnonzero(cells == cells[np.argmax(repeats)])[:2].tolist()
        where, remedy = " in a unit", "Check the groups and the times"
        if units is None:
            where, remedy = "", "For several series, use cov_type='hac-panel' with their groups"
        raise InputError(
            f"a time cannot be repeated{where}, but rows {labels.position(first)} and "
            f"{labels.position(second)} have the same one, as do {np.count_nonzero(repeats):,} "
            f"rows in all. {remedy}, or use cov_type='hac-groupsum'."
        )
    return [periods] if units is None else [units, periods]


def lagged_meat(
    parts: Sequence[tuple[Design, Floats]],
    kind: str,
    ways: Sequence[Clusters],
    weights: Sequence[float],
) -> Floats:
    """Σ weight(lag) · s t' over the pairs of scores s and t of one unit, in both orders.

    Driscoll and Kraay's has one unit, whose scores are the sums of the periods.
    """
    periods, threads = ways[-1], parts[0][0].n_threads
    assert isinstance(periods, Periods)
    # No longer gap matters, and so the units can follow each other on one clock.
    clock = np.cumsum(np.minimum(np.diff(periods.numbers, prepend=0), len(weights)))
    if kind == "hac-groupsum":
        sums = (design.group_sums(own, periods.codes, periods.count) for design, own in parts)
        parts = [(Design(periods.count, (own,)), np.ones(periods.count)) for own in sums]
    else:
        units = ways[0].codes.astype(np.int64) if len(ways) > 1 else 0
        clock = clock[periods.codes] + units * (clock[-1] + len(weights))
    order, halved = np.argsort(clock, kind="stable"), np.array([weights[0] / 2, *weights[1:]])
    width = sum(design.n_columns for design, _ in parts)
    meat, size = np.zeros((width, width)), max(_VALUES_AT_ONCE // max(width, 1), len(weights))
    for start in range(0, len(order) if width else 0, size):
        earlier = min(start, len(weights))
        rows = order[start - earlier : start + size]
        scores = np.hstack([d.take(rows).to_dense() * own[rows, np.newaxis] for d, own in parts])
        lagged = _core.lagged_sums(scores, clock[rows], halved, threads)[earlier:].T
        own = Design(len(rows) - earlier, (scores[earlier:],), threads=threads)
        meat += own.accumulate_each(lagged, lagged[:0])[0]
    return meat + meat.T
