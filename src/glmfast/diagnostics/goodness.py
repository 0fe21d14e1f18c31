"""Whether the response varies around its fitted mean as the family says."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.tails import count_mass
from glmfast.families import NegativeBinomial
from glmfast.results.fit import Fit
from glmfast.solver.shape import estimate_shape

if TYPE_CHECKING:
    import pandas as pd


def goodness_of_fit(fit: Fit) -> pd.DataFrame:
    """The deviance and Pearson χ² tests. One that is not valid has a NaN p-value and a note.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.goodness_of_fit(fit)["valid"].tolist()
    [False, False]
    """
    import pandas as pd

    cases = Cases(fit, "gf.goodness_of_fit")
    cases.require(not fit._facts.scale_estimated, "a known dispersion", "gf.link_test")
    note = _why_not_chi_squared(cases)
    statistics = np.array([fit.deviance, fit.pearson_chi2]) / fit.scale
    pvalues = np.nan if note else scipy.special.chdtrc(fit.df_resid, statistics)
    table = {"statistic": statistics, "df": fit.df_resid, "pvalue": pvalues}
    return pd.DataFrame({**table, "valid": not note, "note": note}, ["deviance", "pearson"])


def _why_not_chi_squared(cases: Cases) -> str:
    if cases.fit.df_resid <= 0:
        return "There are no residual degrees of freedom."
    if cases.is_binary:
        return "Not valid for binary data. Use gf.hosmer_lemeshow."
    if cases.fit._facts.shape_estimated:
        return "Not valid when the variance is fitted to the same data. Use gf.link_test."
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


def hosmer_lemeshow(fit: Fit, groups: int = 10) -> pd.DataFrame:
    """Observed against expected events in groups of fitted probability. Ties are not split.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> gf.hosmer_lemeshow(fit, groups=3)["df"].tolist()
    [1]
    """
    import pandas as pd

    groups = options.whole_number("groups", groups, 3)
    cases = Cases(fit, "gf.hosmer_lemeshow")
    cases.require(cases.family.name == "binomial", "the binomial family", "gf.link_test")
    weights = cases.rows.prior_weights
    codes = quantile_groups(cases.mu, weights, groups)
    sums = np.array([np.bincount(codes, weights * v) for v in (1, cases.rows.response, cases.mu)])
    size, observed, expected = sums[:, sums[0] > 0]
    cases.require(len(size) > 2, "three distinct fitted probabilities", "gf.goodness_of_fit")
    variance = expected * (1 - expected / size)
    statistic = np.sum((observed - expected)[variance > 0] ** 2 / variance[variance > 0])
    df = len(size) - 2
    table = {"statistic": statistic, "df": df, "pvalue": scipy.special.chdtrc(df, statistic)}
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

    cases = Cases(fit, "gf.overdispersion_test")
    suits = cases.is_count and cases.family.name == "poisson"
    cases.require(suits, "Poisson counts without variance weights", "gf.check")
    cases.require_maximum_likelihood()
    y, mu, rows = cases.rows.response, cases.mu, cases.rows
    excess, table = ((y - mu) ** 2 - y) / mu, {}
    for name, regressor, null in (("linear", np.ones(len(y)), 1), ("quadratic", mu, 0)):
        size = cases.mean(regressor**2)
        slope = cases.mean(regressor * excess) / size
        variance = cases.mean((excess - slope * regressor) ** 2) / (cases.counts.sum() - 1)
        statistic = slope / np.sqrt(variance / size)
        table[name] = (null + slope, statistic, scipy.special.ndtr(-statistic))
    wider = NegativeBinomial(cases.family.link)
    shaped = estimate_shape(rows, wider, cases.training.settings, cases.solution.coefficients)
    alpha, ratio = shaped.family._variance.shape if not shaped.at_limit else 0.0, 0.0
    if alpha:
        peaks = [
            f._saturated_log_likelihood(y, cases.counts, 1.0) for f in (shaped.family, fit.family)
        ]
        ratio = max(2 * np.sum(peaks[0] - peaks[1]) + fit.deviance - shaped.solution.deviance, 0)
    table["likelihood_ratio"] = (alpha, ratio, scipy.special.chdtrc(1, ratio) / 2 if ratio else 1.0)
    return pd.DataFrame.from_dict(table, "index", columns=["estimate", "statistic", "pvalue"])


def zero_test(fit: Fit) -> pd.DataFrame:
    """Observed against expected zeros. The z test takes the fit as known, so it is conservative.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.zero_test(fit)["observed"].tolist()
    [1.0]
    """
    import pandas as pd

    cases = Cases(fit, "gf.zero_test")
    cases.require(cases.is_count, "Poisson or negative binomial counts", "gf.check")
    chance, counts = count_mass(cases, 0), cases.counts
    observed, expected = counts[cases.rows.response == 0].sum(), np.sum(counts * chance)
    variance = max(np.sum(counts * chance * (1 - chance)), 1e-300)
    statistic = (observed - expected) / np.sqrt(variance)
    table = {"observed": observed, "expected": expected, "statistic": statistic}
    return pd.DataFrame({**table, "pvalue": 2 * scipy.special.ndtr(-abs(statistic))}, ["zeros"])


def roc_curve(cases: Cases) -> tuple[Floats, Floats]:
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
    return area_under(*roc_curve(Cases(fit, "gf.auc")))


def brier_score(fit: Fit) -> float:
    """The mean squared difference between each trial's outcome and its fitted probability.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([0, 0, 1, 0, 1, 1], gf.add_constant([1, 2, 3, 4, 5, 6]), "binomial").fit()
    >>> gf.brier_score(fit) < 0.25
    True
    """
    cases = Cases(fit, "gf.brier_score")
    cases.require(cases.is_proportion, "a binomial response", "fit.pseudo_rsquared")
    y, mu = cases.rows.response, cases.mu
    return float(np.average(y * (1 - mu) ** 2 + (1 - y) * mu**2, weights=cases.rows.weights))
