"""Puts the rows of each group in the order of their times."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np

from glmfast import _core
from glmfast._types import Floats
from glmfast.design.inputs import RowLabels
from glmfast.design.numbers import are_whole
from glmfast.errors import DataWarning, InputError, Note
from glmfast.fitting.periods import read_periods
from glmfast.solver.equations.correlations import Visits
from glmfast.solver.rows import Clusters, Rows


def read_times(values: Any) -> Floats:
    """Numbers as they are, dates and durations in days, and anything else by its place in order."""
    import pandas as pd

    from glmfast.design.columns import Numbers, Other, read_column
    from glmfast.design.storage import as_pandas

    column = read_column(values, "time")
    if isinstance(column, Numbers):
        times = column.values.astype(np.float64)
        # Times that differ by rounding alone are the same.
        size = np.max(np.abs(times), where=np.isfinite(times), initial=1e-300)
        return times if are_whole(times) else np.round(times, 10 - math.ceil(math.log10(size)))
    series = column.series if isinstance(column, Other) else pd.Series(as_pandas(values))
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.array.asi8.astype(np.float64)
    if series.dtype == object and isinstance(next(iter(series.dropna()), None), datetime.date):
        series = pd.to_datetime(series)
    if series.dtype.kind in "mM":
        return ((series - series.min()) / pd.Timedelta(days=1)).to_numpy(np.float64)
    return read_periods(values).codes.astype(np.float64)


def times_by_position(groups: Clusters) -> tuple[Floats, Note]:
    """Of all given rows, so that a dropped one leaves a gap."""
    codes = groups.codes + 1
    order, starts = _core.sort_rows((codes, groups.count + 1))
    times = np.empty(len(codes))
    times[order] = np.arange(len(codes)) - starts[codes[order]]
    text = "No time was given, so each group's rows are taken in their order, one step apart."
    is_scattered = np.any((np.diff(order) != 1) & (times[order[1:]] > 0) & (codes[order[1:]] > 0))
    if is_scattered:
        return times, Note(f"{text} They are not next to each other, so pass time=.", DataWarning)
    return times, Note(text)


def visits_of(rows: Rows, groups: Clusters, times: Floats, labels: RowLabels) -> Visits:
    """`times` has a value for each given row."""
    times = times if labels.kept is None else times[labels.kept]
    used = np.flatnonzero(rows.prior_weights > 0)
    if not np.isfinite(times[used]).all():
        row = labels.position(int(used[np.argmin(np.isfinite(times[used]))]))
        raise InputError(f"a time must be finite, but that of row {row} is not.")
    by_time = used[np.argsort(times[used], kind="stable")]
    places, starts = _core.sort_rows((groups.codes[by_time], groups.count))
    order = by_time[places]
    repeats = (np.diff(times[order]) == 0) & (np.diff(groups.codes[order]) == 0)
    if repeats.any():
        first, second = map(labels.position, order[np.argmax(repeats) :][:2].tolist())
        raise InputError(
            f"a time cannot be repeated in a group, but rows {first} and {second} have the same "
            f"one, and there are {np.count_nonzero(repeats):,} such repeats. Check the groups and "
            "the times, or leave time out and use correlation='exchangeable'."
        )
    return Visits(starts, order, times[order])
