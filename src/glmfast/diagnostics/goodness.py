"""Whether the response varies around its fitted mean as the family says."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.moments import (
    deviance_moments,
    excess_moments,
    grouped_moments,
    has_cumulants,
    has_exact_deviance_moments,
    pearson_moments,
)
from glmfast.distributions.family import FamilyDistribution
from glmfast.errors import DataWarning, warn
from glmfast.families import NegativeBinomial
from glmfast.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

# Of Poisson counts, ((y − μ)² − y) / μ has the variance 2. Where events are rare, most of it comes
# from counts too unlikely to be in the sample, and a standard error from the sample is too small.
_LEAST_EXCESS_VARIANCE = 1.5
# A count that is expected to be smaller than this is too skewed for a z test.
_FEW_ZEROS = 10


def goodness_of_fit(fit: Fit) -> pd.DataFrame:
    """The deviance and Pearson χ² tests. One that is not valid has a NaN p-value and a note.

    Where χ² would not keep the test's level, the p-value comes from the moments that the statistic
    has under the fitted model, and the note says so.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.goodness_of_fit(fit)["valid"].tolist()
    [False, False]
    """
    import pandas as pd

    cases = Cases(fit, "gf.goodness_of_fit", informative=True)
    cases.require(not cases.scale_estimated, "a known dispersion", "gf.link_test")
    obstacle, df, table = _why_not_chi_squared(cases), cases.df_resid, {}
    for name, total, moments_of in (
        ("deviance", fit.deviance, deviance_moments),
        ("pearson", fit.pearson_chi2, pearson_moments),
    ):
        statistic, pvalue, note = total / fit.scale, np.nan, obstacle
        if not obstacle:
            moments = moments_of(cases)
            if moments.suits_chi_squared(df):
                pvalue = scipy.special.chdtrc(df, statistic)
            elif name == "pearson" or has_exact_deviance_moments(cases):
                pvalue = moments.upper_tail(statistic)
                note = (
                    f"Not χ² here: the model gives it a mean of {moments.mean:,.1f} and a standard "
                    f"deviation of {moments.variance**0.5:,.1f}, and the p-value allows for that."
                )
            else:
                note = "Not valid: the response is too skewed for so many rows. Use Pearson's test."
        table[name] = (statistic, df, pvalue, not np.isnan(pvalue), note)
    columns = ["statistic", "df", "pvalue", "valid", "note"]
    return pd.DataFrame.from_dict(table, "index", columns=columns)


def _why_not_chi_squared(cases: Cases) -> str:
    if cases.df_resid <= 0:
        return "There are no residual degrees of freedom."
    if cases.is_binary:
        return "Not valid for binary data. Use gf.hosmer_lemeshow."
    if cases.shape_estimated:
        return "Not valid when the variance is fitted to the same data. Use gf.link_test."
    if not has_cumulants(cases):
        return "Not valid without a distribution for the response. Use gf.link_test."
    if cases.solution.on_boundary or not cases.fit.converged:
        return "Not valid unless the fit is at an optimum inside the range of means. Use gf.check."
    if cases.is_proportion or cases.family.name in ("poisson", "negative_binomial"):
        mu = np.minimum(cases.mu, 1 - cases.mu) if cases.is_proportion else cases.mu
        share = cases.mean(mu * cases.rows.variance_weights < 5)
        if share > 0.2:  # Cochran's rule
            other = "hosmer_lemeshow" if cases.is_proportion else "overdispersion_test"
            return f"Not valid: {share:.0%} of expected counts are below 5. Use gf.{other}."
    return ""


def quantile_groups(values: Floats, weights: Floats, groups: int) -> Indices:
    """Codes of groups of about equal weight. Equal values always share a group."""
    distinct, codes = np.unique(values, return_inverse=True)
    totals = np.bincount(codes, weights).cumsum()
    ranks = np.floor((totals[-1] - 1) * np.arange(1, groups) / groups + 1e-9)
    cuts = np.unique(np.searchsorted(totals, ranks, "right"))
    return np.searchsorted(cuts[cuts < len(distinct) - 1], codes)


def rank_groups(ranks: Indices, sizes: Floats, groups: int) -> Indices:
    """The same from ranks, where the sizes may have any unit. The codes leave none out."""
    sums = np.bincount(ranks, sizes)
    middles = (sums.cumsum() - sums / 2) / (sums.sum() or 1.0)
    of_rank = np.minimum((middles * groups).astype(np.int64), groups - 1)
    return np.unique(of_rank, return_inverse=True)[1][ranks]


def hosmer_lemeshow(fit: Fit, groups: int = 10) -> pd.DataFrame:
    """Observed against expected events in groups of fitted probability. Ties are not split.

    Where χ² would not keep the test's level, as with rare events, the p-value comes from the
    moments that the statistic has under the fitted model.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> gf.hosmer_lemeshow(fit, groups=3)["df"].tolist()
    [1]
    """
    import pandas as pd

    groups = options.whole_number("groups", groups, 3)
    cases = Cases(fit, "gf.hosmer_lemeshow", informative=True)
    cases.require(cases.family.name == "binomial", "the binomial family", "gf.link_test")
    cases.require(len(cases.rows) > 0, "rows that are not separated", "gf.check")
    weights = cases.rows.prior_weights
    codes = quantile_groups(cases.mu, weights, groups)
    size, observed, expected = (
        np.bincount(codes, weights * values) for values in (1, cases.rows.response, cases.mu)
    )
    cases.require(len(size) > 2, "three distinct fitted probabilities", "gf.goodness_of_fit")
    if not cases.has_whole_trials:
        message = (
            "gf.hosmer_lemeshow is not valid here: it counts successes out of trials, and these "
            "responses and weights do not give whole numbers of them."
        )
        warn(message, DataWarning)
    variance = expected * (1 - expected / size)
    precision = np.divide(1, variance, np.zeros(len(size)), where=variance > 0)
    statistic, df = np.sum((observed - expected) ** 2 * precision), len(size) - 2
    moments = grouped_moments(cases, codes, precision)
    pvalue = scipy.special.chdtrc(df, statistic)
    if not moments.suits_chi_squared(df):
        pvalue = moments.upper_tail(statistic)
    table = {"statistic": statistic, "df": df, "pvalue": pvalue}
    return pd.DataFrame(table, ["hosmer_lemeshow"])


def overdispersion_test(fit: Fit) -> pd.DataFrame:
    """One-sided tests of a Poisson fit against a larger variance.

    The rows are Cameron and Trivedi's tests of the variances φμ (estimate φ) and μ + αμ²
    (estimate α), and the likelihood ratio against the negative binomial (estimate α), whose
    p-value is halved because α = 0 lies on the boundary.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.overdispersion_test(fit).index.tolist()
    ['linear', 'quadratic', 'likelihood_ratio']
    """
    import pandas as pd

    cases = Cases(fit, "gf.overdispersion_test", informative=True)
    suits = cases.is_count and cases.family.name == "poisson"
    cases.require(suits, "Poisson counts without variance weights", "gf.check")
    cases.require_maximum_likelihood()
    cases.require(cases.df_resid > 0, "residual degrees of freedom", "a smaller model")
    y, mu, rows = cases.rows.response, np.maximum(cases.mu, 1e-300), cases.rows
    excess, table = ((y - mu) ** 2 - y) / mu, {}
    for name, regressor, null in (("linear", np.ones(len(y)), 1), ("quadratic", mu, 0)):
        size = cases.mean(regressor**2)
        slope = cases.mean(regressor * excess) / size
        variance = cases.mean((excess - slope * regressor) ** 2) / (cases.counts.sum() - 1)
        statistic = slope / np.sqrt(variance / size)
        pvalue = scipy.special.ndtr(-statistic)
        if variance < _LEAST_EXCESS_VARIANCE:
            moments = excess_moments(cases, regressor)
            pvalue = max(pvalue, moments.upper_tail(cases.total(regressor * excess)))
        table[name] = (null + slope, statistic, pvalue)
    wider = NegativeBinomial(cases.family.link)
    shaped = cases.parts.estimator.solve_alike(rows, wider, cases.start)
    alpha, ratio = getattr(shaped.family, "alpha", 0.0), 0.0
    if alpha:
        peaks = [
            own.peaks(y, cases.counts)
            for own in (FamilyDistribution(shaped.family), cases.distribution)
        ]
        ratio = max(2 * np.sum(peaks[0] - peaks[1]) + fit.deviance - shaped.solution.deviance, 0)
    table["likelihood_ratio"] = (alpha, ratio, scipy.special.chdtrc(1, ratio) / 2 if ratio else 1.0)
    return pd.DataFrame.from_dict(table, "index", columns=["estimate", "statistic", "pvalue"])


def zero_test(fit: Fit) -> pd.DataFrame:
    """Observed against expected zeros. The z test takes the fit as known, so it is conservative.

    Where fewer than ten zeros are expected, the p-value comes from the Poisson distribution.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.zero_test(fit)["observed"].tolist()
    [1.0]
    """
    import pandas as pd

    cases = Cases(fit, "gf.zero_test", informative=True)
    needs = "whole Poisson or negative binomial counts without var_weights"
    cases.require(cases.is_count, needs, "gf.check")
    return pd.DataFrame([count_zeros(cases)], ["zeros"])


class Zeros(NamedTuple):
    observed: float
    expected: float
    statistic: float
    pvalue: float


def count_zeros(cases: Cases) -> Zeros:
    chance = cases.distribution.chance_of(0, cases.predictors)
    observed, expected = cases.total(cases.rows.response == 0), cases.total(chance)
    statistic = (observed - expected) / np.sqrt(max(cases.total(chance * (1 - chance)), 1e-300))
    tail = scipy.special.ndtr(-abs(statistic))
    if expected < _FEW_ZEROS:
        at_least = scipy.special.gammainc(observed, expected) if observed else 1.0
        tail = min(at_least, scipy.special.gammaincc(observed + 1, expected), 0.5)
    return Zeros(observed, expected, statistic, 2 * tail)


def roc_curve(cases: FittedRows) -> tuple[Floats, Floats]:
    """The false and the true positive rate at each distinct fitted probability."""
    cases.require(cases.is_proportion, "a binomial response", "gf.plots.residuals_fitted")
    codes = np.unique(-cases.mu, return_inverse=True)[1]
    y, weights = cases.rows.response, cases.rows.prior_weights
    false, true = (np.append(0, np.bincount(codes, weights * v).cumsum()) for v in (1 - y, y))
    cases.require(false[-1] > 0 and true[-1] > 0, "both outcomes", "gf.check")
    return false / false[-1], true / true[-1]


def area_under(x: Floats, y: Floats) -> float:
    return float(np.sum(np.diff(x) * (y[1:] + y[:-1])) / 2)


def auc(fit: Fit) -> float:
    """The area under the ROC curve. A tie counts one half, and each trial counts once.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> round(gf.auc(fit), 4)
    0.8889
    """
    return area_under(*roc_curve(FittedRows(fit, "gf.auc")))


def brier_score(fit: Fit) -> float:
    """The mean squared difference between each trial's outcome and its fitted probability.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> gf.brier_score(fit) < 0.25
    True
    """
    cases = FittedRows(fit, "gf.brier_score")
    cases.require(cases.is_proportion, "a binomial response", "fit.pseudo_rsquared")
    y, mu = cases.rows.response, cases.mu
    return float(np.average(y * (1 - mu) ** 2 + (1 - y) * mu**2, weights=cases.rows.weights))
