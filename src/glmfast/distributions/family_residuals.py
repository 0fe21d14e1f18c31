"""Residuals of single observations, so frequencies do not enter, and for a dispersion of 1.

They rest on the compiled terms, which keep their digits where μ has rounded to an end of its range.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmfast._types import Floats
from glmfast.families import Binomial, Family
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows

# A working weight below this has underflowed, or is about to lose digits to that.
_VANISHED = 1e-280


def family_residuals(rows: Rows, family: Family, kind: str, eta: Floats) -> Floats:
    unweighted = Rows(rows.design, rows.response)
    with np.errstate(all="ignore"):
        y, mu = rows.response, family.link.inverse(eta)
        if kind == "response":
            return y - mu
        if kind == "working":
            return _working(unweighted, family, eta, mu)
        if kind == "anscombe":
            return np.sqrt(rows.variance_weights) * _anscombe(unweighted, family, eta, mu)
    (squares,) = row_terms(replace(unweighted, weights=rows.variance_weights), family, eta, kind)
    signs = np.where((y > mu) | (y == family._variance.means[1]), 1.0, -1.0)
    return signs * np.sqrt(np.maximum(squares, 0.0)) + 0.0


def _working(rows: Rows, family: Family, eta: Floats, mu: Floats) -> Floats:
    y, link = rows.response, family.link
    score, information = row_terms(rows, family, eta, "score", "information")
    values = score / information
    if len(far := np.flatnonzero(~(information > _VANISHED) | ~np.isfinite(values))):
        y, eta = y[far], eta[far]
        # At y = 0 the residual is −μ/μ', and at y = 1 it is (1 − μ)/μ'. Each is minus the inverse
        # of a binomial score of the opposite outcome, which does not underflow along with μ'.
        opposite = replace(rows.take(far), response=1 - y)
        (rates,) = row_terms(opposite, Binomial(link), eta, "score")
        at_end = (y == 0) | ((y == 1) & (link._means[1] == 1))
        plain = (y - mu[far]) / link.inverse_deriv(eta)
        values[far] = np.where(at_end & ~np.isnan(rates), -1 / rates, plain)
    return values


def _anscombe(rows: Rows, family: Family, eta: Floats, mu: Floats) -> Floats:
    y, variance = rows.response, family.variance(mu)
    if family._variance.means[1] == 1:  # 1 − μ has few digits left in an outlying failure
        (pearson,) = row_terms(rows, family, eta, "pearson")
        variance = np.where(mu - y > 0.5, (y - mu) ** 2 / pearson, variance)
    difference = family._variance.anscombe_difference(y, mu)
    return np.where(y == mu, 0.0, difference / variance ** (1 / 6))
