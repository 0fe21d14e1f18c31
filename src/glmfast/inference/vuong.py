"""Vuong's test of two models that are not nested."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast.errors import DataWarning, InputError, warn
from glmfast.inference.nesting import nesting, require_same_rows
from glmfast.inference.significance import warn_if_robust
from glmfast.results.abilities import Trait
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts

if TYPE_CHECKING:
    import pandas as pd


def vuong(a: Fit, b: Fit) -> pd.DataFrame:
    """Which of two fits of the same rows is closer to the truth: raw, and corrected as AIC and BIC.

    A positive `statistic` favours `a`. The `pvalue` is one-sided, toward the fit that it `favours`.
    The test does not hold for nested models, and `note` says so. That includes a zero-inflated
    model against the same one without inflation. Nor does it hold where the fits differ by no more
    than two true models would, which `note` says too.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [0, 0, 0, 0, 1, 3, 4, 5]}
    >>> gf.vuong(gf.hurdle("y ~ 1", data), gf.glm("y ~ 1", data, "poisson"))["favours"].tolist()
    ['a', 'a', 'a']
    """
    import pandas as pd

    one, two = pair = parts_of(a, "gf.vuong"), parts_of(b, "gf.vuong")
    for parts in pair:
        counts = parts.in_memory("gf.vuong").as_given.rows.observation_counts
        if parts.facts.cov_type == "cluster":
            warn_if_robust(parts, "gf.vuong")
        if math.isnan(parts.estimator.llf) or not parts.estimator.maximizes_likelihood:
            raise InputError(
                "gf.vuong needs maximised likelihoods, which quasi and Firth fits lack."
            )
    require_same_rows(one, two, 2)
    if one.distribution.is_discrete != two.distribution.is_discrete:
        raise InputError("gf.vuong cannot compare a density with a probability.")
    differences = one.estimator.log_likelihoods() - two.estimator.log_likelihoods()
    total, size = np.sum(counts * differences), counts.sum()
    spread = math.sqrt(np.sum(counts * (differences - total / size) ** 2) / (size - 1) * size)
    if not spread > 1e-7 * math.sqrt(size):
        raise InputError(
            "the two fits give every row the same likelihood, so there is nothing to test."
        )
    penalties = (one.n_parameters - two.n_parameters) * np.array([0, 1, math.log(size) / 2])
    statistics, note = (total - penalties) / spread, ""
    if nesting(one, two) or nesting(two, one):
        note = "Not valid: one model is nested in the other. Use gf.compare."
    elif any(p.distribution.inflates_zeros and q.has(Trait.FAMILY) for p, q in (pair, pair[::-1])):
        note = (
            "Not valid as a test of inflation: without it, the model lies on the boundary of the "
            "inflated one. Compare AIC, or use gf.zero_test."
        )
    pvalues = scipy.special.ndtr(-np.abs(statistics))
    if note:
        warn(note, DataWarning)
    elif _may_coincide(one, two, spread**2):
        note = (
            "Not valid: the fits differ by no more than two true models would, and then the "
            "statistic is not normal. Compare AIC."
        )
        if pvalues.min() < 0.05:  # otherwise the table says the same
            warn(note, DataWarning)
    table = {"statistic": statistics, "pvalue": pvalues}
    return pd.DataFrame(
        {**table, "favours": np.where(statistics > 0, "a", "b"), "note": note},
        ["raw", "aic", "bic"],
    )


def _may_coincide(a: Parts, b: Parts, variance: float) -> bool:
    """Vuong's first step, for models that overlap.

    If both are true, the variance of their log-likelihood ratio is at most a χ² with a degree of
    freedom for each parameter that they do not share.
    """
    shared = len(set(a.names) & set(b.names))
    df = max(a.n_parameters + b.n_parameters - 2 * shared, 1)
    return bool(scipy.special.chdtrc(df, variance) > 0.01)
