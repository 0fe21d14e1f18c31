"""Exact conditional inference for one coefficient of a small logistic model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.solver.exact import Patterns, conditional_distribution

if TYPE_CHECKING:
    import pandas as pd

_MOST_VALUES = 5_000_000  # of the design


def exact_test(fit: Fit, coefficient: str, alpha: float = 0.05) -> pd.DataFrame:
    """One row: the `estimate` of a log odds ratio, its `pvalue`, and `lower` and `upper` limits.

    They rest on the distribution of its sufficient statistic, given those of all other columns.
    The p-value sums the outcomes that are no more likely than the observed one, and the interval
    is central, as in R's ``fisher.test``. Where the statistic is at an end of its range, the
    estimate is median-unbiased and one limit is infinite.

    Parameters
    ----------
    fit
        A logistic model whose columns are whole numbers.
    coefficient
        Its name.
    alpha
        One minus the level.

    Examples
    --------
    >>> import glmfast as gf
    >>> tea = {"right": [3, 1], "wrong": [1, 3], "milk": [1, 0]}
    >>> gf.exact_test(gf.glm("right + wrong ~ milk", tea, "binomial"), "milk").round(3)
          estimate  pvalue  lower  upper
    milk     1.858   0.486 -1.552   6.44
    """
    import pandas as pd

    parts = parts_of(fit, "gf.exact_test")
    critical_value(alpha, None)  # which refuses a bad alpha
    if np.ndim(coefficient):
        raise InputError("gf.exact_test takes the name of one coefficient. Call it for each.")
    (position,) = parts.positions(coefficient)
    values, weights = conditional_distribution(_patterns(parts, position))
    if len(values) < 2:
        warn(
            f"Given the other columns, the responses leave {coefficient!r} only one outcome, so "
            "they say nothing of it.",
            DataWarning,
        )
        row = [math.nan, 1.0, -math.inf, math.inf]
    else:
        row = _inverted(values.astype(np.float64), weights, alpha)
    return pd.DataFrame([row], [parts.labels[position]], ["estimate", "pvalue", "lower", "upper"])


def _patterns(parts: Parts, position: int) -> Patterns:
    family, rows = parts.family.family, parts.in_memory("gf.exact_test").rows
    if (family.name, family.link.name, parts.facts.scale) != ("binomial", "logit", 1):
        raise InputError(
            "gf.exact_test needs a binomial fit with the logit link and no dispersion."
        )
    if parts.facts.cov_type != "nonrobust" or parts.estimator.is_restrained:
        raise InputError("gf.exact_test needs independent rows. Fit without cov_type or bounds.")
    if parts.estimates.is_aliased[position]:
        raise InputError(f"{parts.names[position]!r} is aliased, so it has no test.")
    if len(rows) * rows.n_columns > _MOST_VALUES:
        raise InputError(
            f"an exact test is for designs of at most {_MOST_VALUES:,} values. Give counts of "
            "successes and failures, or fit with firth=True and use gf.confint."
        )
    rows = rows.take(np.flatnonzero(rows.prior_weights > 0))
    others = np.setdiff1d(np.flatnonzero(~parts.estimates.is_aliased), [position])
    columns = rows.design.to_dense()[:, order := np.append(others, position)]
    for k in np.flatnonzero(np.any((columns % 1 != 0) | (np.abs(columns) > 1e9), axis=0)):
        raise InputError(
            f"an exact test needs columns of whole numbers, and {parts.names[order[k]]!r} is none. "
            "Rescale, round or band it, or fit with firth=True and use gf.confint."
        )
    counts = np.array([rows.prior_weights, rows.prior_weights * rows.response])
    if not np.allclose(counts, counts.round(), 0, 1e-6):
        raise InputError("an exact test needs whole numbers of trials and of successes.")
    return Patterns.of(columns, rows.offset_or_zeros, *counts)


def _inverted(values: Floats, weights: Floats, alpha: float) -> list[float]:
    """The observed value is zero."""
    step = np.abs(values[values != 0]).min()

    def chances(beta: float) -> Floats:
        return scipy.special.softmax(weights + beta * values)

    def where_tail(sign: int, share: float) -> float:
        """The coefficient at which a value at least as far to that side has this chance."""
        if np.all(sign * values >= 0):
            return -sign * math.inf
        return _root(lambda beta: sign * (chances(beta)[sign * values >= 0].sum() - share), step)

    null = chances(0.0)
    pvalue = min(float(null[null <= null[values == 0] * (1 + 1e-7)].sum()), 1.0)
    if values.min() < 0 < values.max():
        estimate = _root(lambda beta: float(chances(beta) @ values), step)
    else:
        estimate = where_tail(1 if values.max() == 0 else -1, 0.5)
    return [estimate, pvalue, where_tail(1, alpha / 2), where_tail(-1, alpha / 2)]


def _root(rising: Callable[[float], float], step: float) -> float:
    from scipy.optimize import brentq

    reach = 1 / step
    while rising(-reach) > 0 or rising(reach) < 0:
        reach *= 2
    return brentq(rising, -reach, reach, xtol=1e-13 / step)
