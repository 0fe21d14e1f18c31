"""NumPy's quantiles of many values, without sorting or copying them all."""

from __future__ import annotations

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices
from glmfast.design.columns import look_up
from glmfast.runtime import threads_for

_N_BINS = 2**15 - 2
_CHUNK = 1 << 15


def quantiles(values: Floats, shares: Floats, is_sorted: bool = False) -> list[float]:
    """Of finite values."""
    places = shares * (len(values) - 1)
    ranks = np.minimum(places.astype(np.int64)[:, np.newaxis] + [0, 1], len(values) - 1)
    pairs = values[ranks] if is_sorted else _ranked(values, ranks)
    return [float(np.quantile(pair, place % 1)) for pair, place in zip(pairs, places, strict=True)]


def _ranked(values: Floats, ranks: Indices) -> Floats:
    """A histogram shows which bins hold those ranks, and only the values in them are sorted."""
    low, high = values.min(), values.max()
    scale = _N_BINS / ((high - low) or 1.0)
    bins = np.empty(len(values), np.int16)
    for start in range(0, len(values), _CHUNK):
        part = slice(start, start + _CHUNK)
        bins[part] = (values[part] - low) * scale
    counts = _core.count_levels(bins, _N_BINS + 1, threads_for(len(bins))).astype(np.int64)
    own = np.searchsorted(counts.cumsum(), ranks, "right")
    wanted = np.zeros(len(counts), bool)
    wanted[own] = True
    chosen = np.sort(values[look_up(wanted.view(np.int8), bins).view(bool)])
    return chosen[ranks - (counts * ~wanted).cumsum()[own]]
