"""A report in plain words. A finding must be both beyond chance and large enough to matter."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics import advice
from glmfast.diagnostics.basis_size import missed_detail
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.collinearity import inflation
from glmfast.diagnostics.dispersion import weighted_dispersion
from glmfast.diagnostics.goodness import count_zeros
from glmfast.diagnostics.linearity import squared_predictor
from glmfast.diagnostics.moments import pearson_moments
from glmfast.diagnostics.outliers import tail_pvalues
from glmfast.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

Problems = Iterator[tuple[str, float, str, str]]
# In standard errors. Strict, because many checks run and a sound model should pass them all.
_BEYOND_CHANCE = 4.0
_TAIL_BEYOND_CHANCE = 3e-5  # the same as a probability
# Words of the fit's warnings that have a finding of their own, with advice that suits the fit.
_COVERED = ("Separation:", "did not converge", "edge of the range of means", "aliased and get")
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

    cases = Cases(fit, "gf.check", informative=True)
    findings = list(_estimation(cases))
    has_residuals = not any(text.endswith(_NOT_RUN) for _, _, text, _ in findings)
    findings += [*_warnings(cases), *_small_sets(cases)]
    if has_residuals:
        with np.errstate(all="ignore"):  # a far row's mean can overflow, and is then a finding
            for step in (_dispersion, _zeros, _totals, _curvature, _basis_sizes, _spread, _rows):
                findings += step(cases)
    findings += _collinearity(cases, has_residuals)
    lines = [f"{name.capitalize()}: {text}\n  Try {remedy}." for name, _, text, remedy in findings]
    print("\n".join(lines) or "No problems found.")
    return pd.DataFrame(findings, columns=["check", "size", "finding", "advice"]).set_index("check")


def _estimation(cases: Cases) -> Problems:
    is_saturated = cases.df_resid <= 1 or _fits_exactly(cases)
    if count := cases.solution.n_separated_rows:
        text = f"the model fits {count:,} of the rows exactly, so some estimates are infinite."
        if is_saturated or 2 * count > cases.fit.nobs:
            text += _NOT_RUN
        yield "separation", count, text, advice.for_separation(cases)
    if not cases.fit.converged:
        text = "the optimum was not reached." + _NOT_RUN
        yield "convergence", np.nan, text, advice.for_no_convergence(cases)
    elif is_saturated and not count:
        yield "saturation", cases.df_resid, "no residuals are left." + _NOT_RUN, "a smaller model"
    if cases.solution.on_boundary:
        text = (
            "the optimum lies on the edge of the range of means, so errors and tests do not hold."
        )
        yield "boundary", np.nan, text + _NOT_RUN, "a link that keeps every mean inside its range"


def _warnings(cases: Cases) -> Problems:
    """Those of the fit's own warnings that no other finding covers."""
    for text in (note.text for note in cases.parts.facts.notes if note.warning or note.doubtful):
        if "end of the range searched" in text:
            yield "boundary", np.nan, text, "another family"
        elif not any(words in text for words in _COVERED):
            yield "warning", np.nan, text, "settling this before you rely on the fit"


def _small_sets(cases: Cases) -> Problems:
    """A coefficient for each small set biases the others, however many sets there are.

    In matched pairs it doubles a log odds ratio; with a dozen to a set it still adds a tenth.
    Poisson means, and those of the families with a dispersion, are free of this.
    """
    if cases.is_proportion and not cases.is_bias_reduced:
        harm = "the estimates are biased away from zero"
    elif cases.shape_estimated:
        harm = "the variance is underestimated"
    else:
        return
    by_trials = cases.is_proportion and cases.has_whole_trials
    size = cases.rows.totals.weight if by_trials else cases.counts.sum()
    if cases.rank >= 6 and (each := size / cases.rank) <= min(cases.rank / 2, 12):
        text = (
            f"{cases.rank:,.0f} coefficients rest on {each:.1f} observations each, as when matched "
            f"sets are fitted as dummies, so {harm}."
        )
        yield "sparsity", each, text, advice.for_small_sets(cases)


def _dispersion(cases: Cases) -> Problems:
    if cases.scale_estimated or cases.shape_estimated or cases.is_binary:
        return
    # A row counts no more than it does for the errors. A few events on short exposures can make
    # most of Pearson's χ², and yet hardly move an estimate.
    information = cases.information / cases.counts
    weights = np.minimum(information / cases.mean(information), 1)
    moments = pearson_moments(cases, weights)
    total = cases.total(weights * cases.pearson**2) / cases.fit.scale
    is_low = moments.mean - total > _BEYOND_CHANCE * moments.variance**0.5
    if not (is_low or moments.upper_tail(total) < _TAIL_BEYOND_CHANCE):
        return
    weighted = total / moments.mean
    pearson = cases.fit.pearson_chi2 / cases.df_resid / cases.fit.scale
    pearson_holds = pearson < 1.1 * weighted and (pearson > 1) == (weighted > 1)
    ratio = pearson if pearson_holds else weighted
    if 0.8 < ratio < 1.2:
        return
    text = f"the variance is {ratio:.3g} times what the family allows"
    if cases.fit.cov_type == "nonrobust":
        text += f", so model-based standard errors should be about {ratio**0.5:.2g} times as large."
    else:
        text += ". The fit's robust errors allow for that, but its likelihood does not."
    remedy = advice.for_dispersion(cases, ratio, pearson_holds)
    yield "overdispersion" if ratio > 1 else "underdispersion", ratio, text, remedy


def _zeros(cases: Cases) -> Problems:
    if not cases.is_count or cases.fit.scale != 1:  # a dispersion leaves counts no distribution
        return
    observed, expected, _, pvalue = count_zeros(cases)
    gap = abs(observed - expected)
    if pvalue < 2 * _TAIL_BEYOND_CHANCE and gap > max(0.02 * cases.counts.sum(), 3):
        text = f"there are {observed:,.0f} where the model expects {expected:,.0f}."
        yield "zeros", observed - expected, text, advice.for_zeros(observed, expected)


def _totals(cases: Cases) -> Problems:
    """Only a canonical link with an intercept makes the fitted total the observed one."""
    y, weights = cases.rows.response, cases.rows.prior_weights
    observed, fitted = np.sum(weights * y), np.sum(weights * cases.mu)
    if cases.is_bias_reduced or y.min() < 0 or not abs(fitted - observed) > 0.05 * observed > 0:
        return
    # The scores times this column are the weighted residuals y − μ.
    slopes = cases.family.link.inverse_deriv(cases.eta)
    column = np.divide(cases.family.variance(cases.mu), slopes, np.zeros(len(y)), where=slopes != 0)
    variance = np.sum(cases.information * (column - cases.absorbed(column)) ** 2)
    # Not Pearson's dispersion, which the claims on short exposures that open the gap inflate.
    variance *= weighted_dispersion(cases).estimate if cases.scale_estimated else cases.fit.scale
    gap = fitted / observed - 1
    # A wide gap matters so much to whoever uses the totals that it needs less evidence.
    chance = (3.0 if abs(gap) > 0.15 else _BEYOND_CHANCE) * variance**0.5
    # Means that run away take that variance along, so the responses' own spread has a say too.
    spread = cases.rows.per_observation((weights * (y - observed / weights.sum())) ** 2).sum()
    if abs(fitted - observed) > min(chance, max(10 * spread**0.5, 0.5 * observed)):
        text = (
            f"the fitted values add up to {fitted:,.6g}, which is {abs(gap):.0%} "
            f"{'above' if gap > 0 else 'below'} the observed total of {observed:,.6g}."
        )
        yield "totals", fitted / observed, text, advice.for_totals(cases)


def _curvature(cases: Cases) -> Problems:
    """Score tests of a square, which need no further fit."""
    if size := _missed_share(cases, squared_predictor(cases)):
        text = f"the residuals curve with the fitted values, by {size:.2g} standard deviations."
        yield "link", size, text, advice.for_link(cases)
    for name, term in cases.terms.items():
        if len(term.columns) == 1 and not cases.parts.is_in_smooth[term.columns[0]]:
            x = cases.rows.design.column(term.columns[0])
            if size := _missed_share(cases, (x - cases.mean(x)) ** 2):
                text = f"the residuals curve with {name!r}, by {size:.2g} standard deviations."
                yield "nonlinearity", size, text, advice.for_bend(cases, term)


def _basis_sizes(cases: Cases) -> Problems:
    for curve, own in zip(cases.parts.curves, cases.parts.smooths, strict=True):
        size, pvalue = missed_detail(cases, curve)
        if pvalue < _TAIL_BEYOND_CHANCE and size > 0.05:
            text = (
                f"the residuals still follow {curve.name!r}, by {size:.2g} standard deviations. It "
                f"uses {own.edf:.1f} of its {len(curve.columns)} degrees of freedom."
            )
            yield "basis", size, text, advice.for_basis(cases, curve)


def _missed_share(cases: Cases, column: Floats) -> float:
    """The root mean square of the Pearson residuals that a column explains; 0 if negligible."""
    weights, rest = cases.information, column - cases.absorbed(column)
    information = np.sum(weights * rest**2)
    if not information > 1e-10 * np.sum(weights * column**2):
        return 0.0
    fit, parts = cases.fit, cases.scores * rest
    scale = max(fit.pearson_chi2 / cases.df_resid, fit.scale)
    # The larger of the model's and the observed variance, so that a wrong spread is not a curve.
    observed = np.sum(parts**2 / cases.counts)
    if abs(parts.sum()) < _BEYOND_CHANCE * max(information * scale, observed) ** 0.5:
        return 0.0
    size = abs(parts.sum()) / np.sqrt(information * scale * cases.counts.sum())
    return float(size) if size > 0.05 else 0.0


def _spread(cases: Cases) -> Problems:
    if not cases.scale_estimated or cases.is_binary:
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
        yield "variance", upper / lower, text, advice.for_variance(cases)


def _rows(cases: Cases) -> Problems:
    if cases.has_tails and not cases.is_binary:
        pvalues = tail_pvalues(cases)
        far = pvalues < 0.001 / cases.counts.sum()
        count = int(np.count_nonzero(far))
        # A few mildly far rows among millions do no harm. Eight standard deviations are not mild.
        if cases.mean(far) > 1e-4 or (count and pvalues.min() < 1e-15):
            furthest = np.argmax(np.abs(cases.deviance) * (pvalues == pvalues.min()))
            text = (
                f"{count:,} of the rows lie further out than the family allows. The furthest is "
                f"row {cases.index[furthest]}."
            )
            yield "outliers", count, text, advice.for_outliers(cases)
    distances = np.nan_to_num(cases.cooks_distance())
    if distances.max() > 1 and cases.df_resid >= 10:
        text = f"row {cases.index[distances.argmax()]} has Cook's distance {distances.max():.3g}."
        yield "influence", distances.max(), text, "gf.dfbeta, and a fit without that row"
    if count := int(np.count_nonzero(cases.leverage == 1)):
        yield "leverage", count, f"{count:,} of the rows fit themselves.", "merging rare levels"


def _collinearity(cases: Cases, has_errors: bool) -> Problems:
    remedy = "dropping, centring or combining columns"
    if count := np.count_nonzero(cases.is_aliased & ~cases.parts.is_in_smooth):
        yield "collinearity", np.inf, f"{count} of the columns repeat earlier ones.", remedy
    elif has_errors and cases.terms and cases.is_regular.all() and cases.solution.lost_df is None:
        factors = inflation(cases)["se_factor"]
        if (size := factors.max()) > 10**0.5:
            text = f"other terms make the error of {factors.idxmax()!r} {size:.3g} times as large."
            yield "collinearity", size, text, remedy


def _fits_exactly(cases: Cases) -> bool:
    return bool(np.allclose(cases.mu, cases.rows.response, rtol=1e-12, atol=0))
