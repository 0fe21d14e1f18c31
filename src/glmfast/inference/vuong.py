"""Vuong's test of two models that are not nested."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.errors import DataWarning, InputError, warn
from glmfast.inference.comparison import DISCRETE, is_nested, require_same_rows
from glmfast.inference.refits import warn_if_robust
from glmfast.joint.count_fit import ZeroInflatedFit
from glmfast.joint.fit import JointFit
from glmfast.results.coefficients import Coefficients
from glmfast.results.fit import Fit, require_fit
from glmfast.results.sandwich import per_observation
from glmfast.solver.passes import row_terms

if TYPE_CHECKING:
    import pandas as pd


def vuong(a: Fit | JointFit, b: Fit | JointFit) -> pd.DataFrame:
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

    for fit in (a, b):
        require_fit(fit, "gf.vuong", Coefficients)._trained("gf.vuong").check_unchanged()
        if fit.cov_type == "cluster":
            warn_if_robust(fit, "gf.vuong")
    require_same_rows(a, b, 2)
    if len({isinstance(fit, JointFit) or fit.family.name in DISCRETE for fit in (a, b)}) > 1:
        raise InputError("gf.vuong cannot compare a density with a probability.")
    differences = _log_likelihoods(a) - _log_likelihoods(b)
    counts = a._trained("gf.vuong").rows.reduce(lambda rows: rows.observation_counts, np.add)
    total, size = np.sum(counts * differences), counts.sum()
    spread = math.sqrt(np.sum(counts * (differences - total / size) ** 2) / (size - 1) * size)
    if not spread > 1e-7 * math.sqrt(size):
        raise InputError(
            "the two fits give every row the same likelihood, so there is nothing to test."
        )
    statistics = (
        total - (a._n_parameters - b._n_parameters) * np.array([0, 1, math.log(size) / 2])
    ) / spread
    note = ""
    if is_nested(a, b) or is_nested(b, a):
        note = "Not valid: one model is nested in the other. Use gf.compare."
    elif any(
        isinstance(one, ZeroInflatedFit) and isinstance(two, Fit) for one, two in ((a, b), (b, a))
    ):
        note = (
            "Not valid as a test of inflation: without it, the model lies on the boundary of the "
            "inflated one. Compare AIC, or use gf.zero_test."
        )
    pvalues = scipy.special.ndtr(-np.abs(statistics))
    if note:
        warn(note, DataWarning)
    elif _may_coincide(a, b, spread**2):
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


def _may_coincide(a: Fit | JointFit, b: Fit | JointFit, variance: float) -> bool:
    """Vuong's first step, for models that overlap.

    If both are true, the variance of their log-likelihood ratio is at most a χ² with a degree of
    freedom for each parameter that they do not share.
    """
    shared = len(set(a._names) & set(b._names))
    df = max(a._n_parameters + b._n_parameters - 2 * shared, 1)
    return bool(scipy.special.chdtrc(df, variance) > 0.01)


def _log_likelihoods(fit: Any) -> Floats:
    """Of one observation of each row."""
    if isinstance(fit, JointFit):
        training = fit._trained("gf.vuong")
        own = training.objective.by_row(
            training.solution.coefficients, lambda _, terms: terms.log_likelihood
        )
        return np.where(training.rows.prior_weights > 0, own, 0.0) * training.rows.variance_weights
    if math.isnan(fit.llf) or fit._facts.firth:
        raise InputError("gf.vuong needs maximised likelihoods, which quasi and Firth fits lack.")
    rows = fit._trained_in_memory("gf.vuong").rows
    dispersion, used = fit._likelihood.dispersion(fit.deviance, null=False), rows.prior_weights > 0
    deviances = per_observation(rows, row_terms(rows, fit.family, fit._eta, "deviance")[0])
    weights = np.where(used, rows.variance_weights, 1.0)
    peaks = fit.family._saturated_log_likelihood(rows.response, weights, dispersion)
    return np.where(used, peaks - deviances / (2 * dispersion), 0.0)
