"""P-values and intervals that hold for a whole family of contrasts at once."""

from __future__ import annotations

import math

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.results.estimates import critical_value, two_sided

# SciPy integrates the studentised range anew for each value, to about this absolute error.
_MOST_INTEGRALS, _LEAST_TAIL = 100, 1e-9


def adjusted(
    method: str | None, statistics: Floats, df: float | None, alpha: float, n_levels: int
) -> tuple[Floats, float]:
    """The p-values, and the critical value of the intervals. A NaN is no member of the family."""
    pvalues = two_sided(statistics, df)
    count = max(int(np.count_nonzero(~np.isnan(pvalues))), 1)
    if method is None or count == 1:
        return pvalues, critical_value(alpha, df)
    bonferroni = np.minimum(count * pvalues, 1)
    if method == "tukey":
        critical, tails = _tukey(np.abs(statistics), bonferroni > _LEAST_TAIL, df, alpha, n_levels)
        return np.clip(tails, pvalues, bonferroni), min(critical, critical_value(alpha / count, df))
    is_stepwise, order = method.startswith("holm"), np.argsort(pvalues)
    counts = count - np.arange(len(order)) if is_stepwise else count
    ordered, found = pvalues[order], np.empty(len(pvalues))
    with np.errstate(divide="ignore"):
        raised = (
            -np.expm1(counts * np.log1p(-ordered)) if method.endswith("sidak") else counts * ordered
        )
    found[order] = np.maximum.accumulate(raised)
    return np.minimum(found, 1), critical_value(alpha / count, df)


def _tukey(
    sizes: Floats, is_moderate: Mask, df: float | None, alpha: float, n_levels: int
) -> tuple[float, Floats]:
    """Far in the tail it is left at one, for Bonferroni's bound to take over."""
    from scipy.interpolate import CubicSpline
    from scipy.stats import studentized_range

    law, tails = studentized_range(n_levels, math.inf if df is None else df), np.ones(len(sizes))
    ranges = math.sqrt(2) * sizes[is_moderate]
    if len(np.unique(ranges)) <= _MOST_INTEGRALS:
        tails[is_moderate] = law.sf(ranges)
    else:
        nodes = np.linspace(np.log1p(ranges.min()), np.log1p(ranges.max()), _MOST_INTEGRALS)
        logarithms = np.log(np.maximum(law.sf(np.expm1(nodes)), 1e-300))
        tails[is_moderate] = np.exp(CubicSpline(nodes, logarithms)(np.log1p(ranges)))
    return float(law.isf(alpha)) / math.sqrt(2), tails
