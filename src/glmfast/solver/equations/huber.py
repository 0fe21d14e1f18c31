"""Cantoni and Ronchetti's equation: the Pearson residuals through Huber's function ψ."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from glmfast import _core
from glmfast._types import Floats
from glmfast.families import Family
from glmfast.solver.equations.residuals import standardized
from glmfast.solver.equations.root import Balance
from glmfast.solver.rows import Rows

RESISTANT_FAMILIES = ("binomial", "poisson", "gamma", "gaussian")


class Resistance(NamedTuple):
    """A balance's nuisance values. Those of the rows are for one observation."""

    dispersion: float
    residuals: Floats  # Pearson's, over the root of the dispersion
    roots: Floats  # of the working weights
    moments: Any  # the means of ψ, ψ² and ψ · r under the model


@dataclass(frozen=True, eq=False)
class HuberEquation:
    """Σ (ψ(r) − E ψ(r)) · root · x = 0."""

    family: Family
    tuning: float
    leverage_weights: Floats | None = None

    def at(self, rows: Rows, eta: Floats) -> Balance | None:
        if (terms := standardized(rows, self.family, eta)) is None:
            return None
        (residuals, roots), tuning = terms, self.tuning
        if not (dispersion := self._dispersion(rows, residuals)) > 0:
            return None
        if dispersion != 1:
            residuals /= math.sqrt(dispersion)
        moments = self._moments(rows, eta, roots, dispersion)
        counted = self.counted(rows, roots)
        scores = np.clip(residuals, -tuning, tuning)
        # With the expected slope alone, the steps would crawl while most residuals are clipped.
        weights = np.abs(residuals)
        np.divide(tuning, np.maximum(weights, tuning, out=weights), out=weights)
        for factor in (moments[2], counted, roots):
            weights *= factor
        scores -= moments[0]
        scores *= counted if dispersion == 1 else counted * math.sqrt(dispersion)
        total, slopes = rows.design.accumulate(scores, weights)
        nuisance = Resistance(dispersion, residuals, roots, moments)
        return Balance(scores, total, slopes, dispersion, nuisance)

    def counted(self, rows: Rows, values: Floats) -> Floats:
        """Times the frequencies and the weights for leverage."""
        for factor in (rows.frequencies, self.leverage_weights):
            values = values if factor is None else values * factor
        return values

    def bread_and_meat(self, rows: Rows, found: Resistance) -> tuple[Floats, Floats]:
        """Their matrices M and Q, as the model expects them, for a dispersion of one."""
        roots, (first, second, crossed) = found.roots, found.moments
        counted = self.counted(rows, roots)
        again = roots if self.leverage_weights is None else roots * self.leverage_weights
        (bias,), (slopes, squares) = rows.design.accumulate_each(
            (counted * first)[np.newaxis],
            np.array([counted * roots * crossed, counted * again * second]),
        )
        return slopes, squares - np.outer(bias, bias) / rows.totals.n_observations

    def _moments(self, rows: Rows, eta: Floats, roots: Floats, dispersion: float) -> Any:
        name, tuning = self.family.name, self.tuning
        if name == "gaussian":
            return _of_normal(tuning)
        if name == "gamma":
            distinct, places = _distinct_weights(rows)
            return _of_gamma(distinct / dispersion, tuning)[:, places]
        trials = rows.variance_weights if name == "binomial" else None
        if trials is None and self.family._canonical:
            means = roots * roots
        else:
            means = np.where(rows.prior_weights > 0, self.family.link.inverse(eta), 0.0)
            means *= rows.variance_weights
        moments = _core.huber_moments(means, trials, tuning, rows.design.n_threads)
        if len(large := np.flatnonzero(np.isnan(moments[0]))):
            sizes = None if trials is None else trials[large]
            moments[:, large] = of_large_counts(means[large], sizes, tuning)
        return moments

    def _dispersion(self, rows: Rows, residuals: Floats) -> float:
        """As in robustbase: from the median size of a Gaussian residual, and for the gamma by
        Huber's second proposal, which gives ψ² its expected sum."""
        from scipy.optimize import brentq

        if not self.family._has_dispersion:
            return 1.0
        counts = None if rows.weights is None else rows.observation_counts
        guess = (_median(np.abs(residuals), counts) / scipy.special.ndtri(0.75)) ** 2
        if self.family.name == "gaussian" or not guess > 0:
            return guess
        distinct, places = _distinct_weights(rows)
        totals = rows.totals.n_observations if counts is None else np.bincount(places, counts)
        squares, tuning = residuals**2, self.tuning

        def excess(log_dispersion: float) -> float:
            dispersion = math.exp(log_dispersion)
            seen = np.minimum(squares, dispersion * tuning**2)
            expected = np.sum(totals * _of_gamma(distinct / dispersion, tuning)[1])
            return np.sum(seen if counts is None else seen * counts) / dispersion - expected

        low = high = math.log(guess)
        for _ in range(60):
            if excess(low := low - 0.5) > 0:
                break
        for _ in range(60):
            if excess(high := high + 0.5) < 0:
                break
        is_bracketed = excess(low) > 0 > excess(high)
        return math.exp(brentq(excess, low, high, xtol=1e-14)) if is_bracketed else math.nan


def of_large_counts(means: Floats, trials: Floats | None, tuning: float) -> Floats:
    """The moments in closed form. The sum of (j − mean) · p(j) up to k is −g(k), where g(k) is
    mean · p(k) for the Poisson, and (trials − k) · chance · p(k) for the binomial."""
    from scipy import stats

    chance = 0.0 if trials is None else means / trials
    law = stats.poisson(means) if trials is None else stats.binom(trials, chance)
    deviation = np.sqrt(means * (1 - chance))
    low, high = np.floor(means - tuning * deviation), np.floor(means + tuning * deviation)
    below, above = law.cdf(low), law.sf(high)
    at_low, at_high = ((means - k * chance) * law.pmf(k) / deviation for k in (low, high))
    inner = 1 - below - above
    for sign, k, edge in ((1, low, at_low), (-1, high, at_high)):
        inner += sign * edge * (k + 1 - means - chance) / deviation
    return _from_tails(below, above, at_low, at_high, inner, tuning)


def _of_gamma(shapes: Floats, tuning: float) -> Floats:
    special, root = scipy.special, np.sqrt(shapes)
    low, high = np.maximum(shapes - tuning * root, 0), shapes + tuning * root
    below, above = special.gammainc(shapes, low), special.gammaincc(shapes, high)
    # x · f(x) over the deviation is the difference of two distribution functions.
    at_low = root * (below - special.gammainc(shapes + 1, low))
    at_high = root * (special.gammaincc(shapes + 1, high) - above)
    inner = 1 - below - above + (at_low * (low - shapes + 1) - at_high * (high - shapes + 1)) / root
    return _from_tails(below, above, at_low, at_high, inner, tuning)


def _of_normal(tuning: float) -> Floats:
    tail, edge = scipy.special.ndtr(-tuning), math.exp(-(tuning**2) / 2) / math.sqrt(2 * math.pi)
    return _from_tails(tail, tail, edge, edge, 1 - 2 * tail - 2 * tuning * edge, tuning)


def _from_tails(below: Any, above: Any, at_low: Any, at_high: Any, inner: Any, c: float) -> Floats:
    """From the chances beyond the bends, the means of |r| there, and that of r² between them."""
    first = c * (above - below) + at_low - at_high
    return np.array([first, inner + c * c * (below + above), inner + c * (at_low + at_high)])


def _distinct_weights(rows: Rows) -> tuple[Floats, Any]:
    if rows.weights is None:
        return np.ones(1), [0]
    return np.unique(np.where(rows.weights > 0, rows.variance_weights, 1.0), return_inverse=True)


def _median(values: Floats, counts: Floats | None) -> float:
    if counts is None:
        return float(np.median(values))
    order = np.argsort(values)
    reached = np.cumsum(counts[order])
    middle = [np.searchsorted(reached, reached[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())
