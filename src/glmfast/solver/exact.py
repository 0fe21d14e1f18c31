"""The distribution of one sufficient statistic of a logistic model, given all the others."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.errors import InputError

MOST_WORK = 2e8  # partial sums that may have to be formed


class Patterns(NamedTuple):
    """The distinct rows of a design of whole numbers, whose last column is the one of interest."""

    columns: Indices
    offsets: Floats
    trials: Indices
    successes: Indices

    @classmethod
    def of(cls, columns: Floats, offsets: Floats, trials: Floats, successes: Floats) -> Patterns:
        """In an order in which the columns with few rows are soon done with."""
        given = _simplified(columns[:, :-1].astype(np.int64))
        is_binary = np.all((given == 0) | (given == 1), axis=0)
        order = np.lexsort((np.count_nonzero(given, axis=0), ~is_binary))
        keys = np.column_stack([-given[:, order], columns[:, -1], offsets])
        distinct, places = np.unique(keys, axis=0, return_inverse=True)
        sums = (
            np.bincount(places.ravel(), own).round().astype(np.int64) for own in (trials, successes)
        )
        whole = np.column_stack([-distinct[:, :-2], distinct[:, -2]]).astype(np.int64)
        return cls(whole, distinct[:, -1], *sums)


def conditional_distribution(patterns: Patterns) -> tuple[Indices, Floats]:
    """The statistic's possible values less its observed one, and the logarithms of their weights.

    The patterns join one at a time. Only those partial sums are kept from which the later ones can
    still reach the observed totals.
    """
    columns, offsets, trials, successes = patterns
    totals = successes @ columns
    lows, highs = _windows(columns, trials, totals)
    _refuse_too_much(columns, trials, highs - lows + 1)
    sums, weights = np.zeros((1, columns.shape[1]), np.int64), np.zeros(1)
    for x, offset, size, low, high in zip(columns, offsets, trials, lows, highs, strict=True):
        least, most = np.zeros(len(sums), np.int64), np.full(len(sums), size)
        for k in np.flatnonzero(x[:-1]):
            near, far = (low[k], high[k]) if x[k] > 0 else (high[k], low[k])
            least = np.maximum(least, -((sums[:, k] - near) // x[k]))
            most = np.minimum(most, (far - sums[:, k]) // x[k])
        counts = np.maximum(most - least + 1, 0)
        sources = np.repeat(np.arange(len(sums)), counts)
        added = np.arange(len(sources)) + np.repeat(least - (np.cumsum(counts) - counts), counts)
        open_columns = np.flatnonzero(high > low)
        radices = np.cumprod(np.r_[1, (high - low + 1)[open_columns]])[:-1]
        keys = ((sums - low)[:, open_columns] @ radices)[sources] + added * (
            x[open_columns] @ radices
        )
        order = np.argsort(keys, kind="stable")
        sources, added = sources[order], added[order]
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        each = np.arange(size + 1)
        ways = each * offset - scipy.special.betaln(each + 1, size - each + 1)
        weights = np.logaddexp.reduceat(weights[sources] + ways[added], firsts)
        sums = sums[sources[firsts]] + np.outer(added[firsts], x)
    return sums[:, -1] - totals[-1], weights


def _simplified(given: Indices) -> Indices:
    """Columns with the same span whose sums have smaller ranges. An intercept becomes the baseline
    of the widest factor, so that a stratum's total is settled with its last row."""
    if len(constants := np.flatnonzero(np.ptp(given, axis=0) == 0)):
        given = given - given.min(axis=0)
    given = given // np.maximum(np.gcd.reduce(given, axis=0), 1)
    if len(constants):
        rest = np.ones(len(given), np.int64)
        for k in np.argsort(np.count_nonzero(given, axis=0), kind="stable"):
            if np.all(rest >= given[:, k]):
                rest -= given[:, k]
        given[:, constants[0]] = rest
    return given


def _windows(columns: Indices, trials: Indices, totals: Indices) -> tuple[Indices, Indices]:
    """The least and the greatest useful sum of each column, after each pattern."""
    reach = trials[:, np.newaxis] * columns
    lows, highs = (np.cumsum(pick(reach, 0), axis=0) for pick in (np.minimum, np.maximum))
    to_come = highs[-1] - highs, lows[-1] - lows
    lows[:, :-1] = np.maximum(lows, totals - to_come[0])[:, :-1]
    highs[:, :-1] = np.minimum(highs, totals - to_come[1])[:, :-1]
    return lows, highs


def _refuse_too_much(columns: Indices, trials: Indices, widths: Indices) -> None:
    states, work = 1.0, 0.0
    for x, size, width in zip(columns, trials, widths, strict=True):
        moved = np.flatnonzero(x[:-1])
        branches = np.min((width[moved] - 1) // np.abs(x[moved]) + 1, initial=size + 1)
        room = math.prod(map(float, width))
        work += states * branches
        if work > MOST_WORK or states * branches > MOST_WORK / 10 or room > 2.0**62:
            raise InputError(
                f"an exact test of this model could take over {MOST_WORK:,.0f} steps, which is the "
                "limit. Use fewer or coarser columns, or fit with firth=True and use gf.confint."
            )
        states = min(states * branches, room)
