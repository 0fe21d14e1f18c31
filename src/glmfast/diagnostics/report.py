"""A report in plain words. A finding must be both beyond chance and large enough to matter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.collinearity import inflation
from glmfast.diagnostics.goodness import zero_test
from glmfast.diagnostics.linearity import squared_predictor
from glmfast.diagnostics.tails import has_distribution, quantile_residuals
from glmfast.results.fit import Fit
from glmfast.solver.passes import row_terms

if TYPE_CHECKING:
    import pandas as pd

Findings = Iterator[tuple[str, float, str, str]]
# In standard errors. Strict, because many checks run and a sound model should pass them all.
_BEYOND_CHANCE = 4.0
_NOT_RUN = " The other checks were not run."


def check(fit: Fit) -> pd.DataFrame:
    """Print what looks wrong, how large it is and what to try, and return it as a table.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> findings = gf.check(fit)
    No problems found.
    """
    import pandas as pd

    cases = Cases(fit, "gf.check")
    findings = list(_estimation(cases))
    if not any(text.endswith(_NOT_RUN) for _, _, text, _ in findings):
        if cases.solution.n_separated_rows:
            cases.rows = cases.rows.without(
                lambda rows: cases.solution.separated.seen_by(rows.design)
            )
        for step in (_dispersion, _zeros, _curvature, _spread, _rows, _collinearity):
            findings += step(cases)
    lines = [f"{name.capitalize()}: {text}\n  Try {advice}." for name, _, text, advice in findings]
    print("\n".join(lines) or "No problems found.")
    return pd.DataFrame(findings, columns=["check", "size", "finding", "advice"]).set_index("check")


def _estimation(cases: Cases) -> Findings:
    rest = _NOT_RUN
    if count := cases.solution.n_separated_rows:
        text = f"the model fits {count:,} of the rows exactly, so some estimates are infinite."
        rest *= 2 * count > cases.fit.nobs
        yield "separation", count, text + rest, "firth=True, or merging rare levels"
    elif not cases.fit.converged:
        yield "convergence", np.nan, "the optimum was not reached." + rest, "a larger maxiter"
    elif cases.fit.df_resid <= 1 or _fits_exactly(cases):
        yield "saturation", cases.fit.df_resid, "no residuals are left." + rest, "a smaller model"


def _dispersion(cases: Cases) -> Findings:
    fit = cases.fit
    if fit._facts.scale_estimated or fit._facts.shape_estimated or cases.is_binary:
        return
    ratio = fit.pearson_chi2 / fit.df_resid / fit.scale
    # Small expected counts make Pearson's χ² vary more than the χ² distribution does.
    expected = cases.mu * (1 - cases.mu if cases.is_proportion else 1) * cases.rows.variance_weights
    variance = (2 + cases.mean(1 / np.maximum(np.abs(expected), 1e-12))) / fit.df_resid
    if abs(ratio - 1) > _BEYOND_CHANCE * variance**0.5 and not 0.8 < ratio < 1.2:
        text = (
            f"the variance is {ratio:.3g} times what the family allows, so model-based standard "
            f"errors should be about {ratio**0.5:.2g} times as large."
        )
        advice = "a quasi family or cov_type='HC1'"
        if ratio > 1 and cases.family.name == "poisson":
            advice = "the negative binomial, " + advice
        yield "overdispersion" if ratio > 1 else "underdispersion", ratio, text, advice


def _zeros(cases: Cases) -> Findings:
    if not cases.is_count:
        return
    observed, expected, statistic, _ = zero_test(cases.fit).iloc[0]
    gap = abs(observed - expected)
    if abs(statistic) > _BEYOND_CHANCE and gap > max(0.02 * cases.counts.sum(), 3):
        text = f"there are {observed:,.0f} where the model expects {expected:,.0f}."
        yield "zeros", observed - expected, text, "gf.hurdle or gf.zero_inflated"


def _curvature(cases: Cases) -> Findings:
    """Score tests of a square, which need no further fit."""
    (scores,) = row_terms(cases.rows, cases.family, cases.eta, "score")
    if size := _missed_share(cases, scores, squared_predictor(cases)):
        text = f"the residuals curve with the fitted values, by {size:.2g} standard deviations."
        yield "link", size, text, "another link, or transforming the predictors"
    for name, term in cases.terms.items():
        if len(term.columns) == 1:
            x = cases.rows.design.column(term.columns[0])
            if size := _missed_share(cases, scores, (x - cases.mean(x)) ** 2):
                text = f"the residuals curve with {name!r}, by {size:.2g} standard deviations."
                yield "nonlinearity", size, text, f"a spline or a transformation of {name!r}"


def _missed_share(cases: Cases, scores: Floats, column: Floats) -> float:
    """The root mean square of the Pearson residuals that a column explains; 0 if negligible."""
    design, weights = cases.solution.basis.apply(cases.rows.design), cases.information
    slopes = cases.solution.inverse_information @ design.transposed_times(weights * column)
    rest = column - design.times(slopes)
    information = np.sum(weights * rest**2)
    if not information > 1e-10 * np.sum(weights * column**2):
        return 0.0
    fit, parts = cases.fit, scores * rest
    scale = max(fit.pearson_chi2 / fit.df_resid, fit.scale)
    # The larger of the model's and the observed variance, so that a wrong spread is not a curve.
    observed = np.sum(np.divide(parts**2, cases.counts, np.zeros(len(parts)), where=parts != 0))
    if abs(parts.sum()) < _BEYOND_CHANCE * max(information * scale, observed) ** 0.5:
        return 0.0
    size = abs(parts.sum()) / np.sqrt(information * scale * cases.counts.sum())
    return float(size) if size > 0.05 else 0.0


def _spread(cases: Cases) -> Findings:
    if not cases.fit._facts.scale_estimated or cases.is_binary:
        return
    high, squares = cases.mu > cases.mean(cases.mu), cases.pearson**2
    share = cases.mean(high)
    if min(share, 1 - share) * cases.counts.sum() < 10:
        return
    upper, lower = cases.mean(squares * high) / share, cases.mean(squares * ~high) / (1 - share)
    variance = cases.mean((squares - cases.mean(squares)) ** 2) / (share * (1 - share))
    clear = abs(upper - lower) > _BEYOND_CHANCE * np.sqrt(variance / cases.counts.sum())
    if clear and lower > 0 and not 2 / 3 < upper / lower < 1.5:
        text = f"residuals vary {upper / lower:.2g} times as much at high fitted values as at low."
        yield "variance", upper / lower, text, "another family, or cov_type='HC3'"


def _rows(cases: Cases) -> Findings:
    if has_distribution(cases) and not cases.is_binary:
        sizes = np.nan_to_num(np.abs(quantile_residuals(cases, 0)))
        far = sizes > -scipy.special.ndtri(0.0005 / cases.counts.sum())
        count = int(np.count_nonzero(far))
        # A few mildly far rows among millions do no harm.
        if cases.mean(far) > 1e-4 or (count and sizes.max() > 8):
            text = (
                f"{count:,} of the rows lie further out than the family allows. The furthest is "
                f"row {cases.index[np.argmax(sizes)]}."
            )
            yield "outliers", count, text, "gf.outlier_test, and checking those rows for errors"
    distances = np.nan_to_num(cases.cooks_distance())
    if distances.max() > 1 and cases.fit.df_resid >= 10:
        text = f"row {cases.index[distances.argmax()]} has Cook's distance {distances.max():.3g}."
        yield "influence", distances.max(), text, "gf.dfbeta, and a fit without that row"
    if count := int(np.count_nonzero(cases.leverage == 1)):
        yield "leverage", count, f"{count:,} of the rows fit themselves.", "merging rare levels"


def _collinearity(cases: Cases) -> Findings:
    advice = "dropping, centring or combining columns"
    if count := np.count_nonzero(cases.fit._estimates.is_aliased):
        yield "collinearity", np.inf, f"{count} of the columns repeat earlier ones.", advice
    elif cases.terms and not cases.solution.n_separated_rows:
        factors = inflation(cases)["se_factor"]
        if (size := factors.max()) > 10**0.5:
            text = f"other terms make the error of {factors.idxmax()!r} {size:.3g} times as large."
            yield "collinearity", size, text, advice


def _fits_exactly(cases: Cases) -> bool:
    return bool(np.allclose(cases.mu, cases.rows.response, rtol=1e-12, atol=0))
