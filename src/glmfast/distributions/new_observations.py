"""Quantiles of a new observation: the family's distribution, mixed over the uncertain mean."""

from __future__ import annotations

import math

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.distributions.family import FamilyDistribution
from glmfast.errors import InputError
from glmfast.families import Family

_ROWS_AT_ONCE = 4096


def observation_limits(
    distribution: FamilyDistribution,
    eta: Floats,
    errors: Floats,
    weights: Floats,
    alpha: float,
    critical: float,
) -> list[Floats]:
    """The lower and the upper. Least squares has them in closed form, by its critical value."""
    family, dispersion = distribution.family, distribution.dispersion
    if family._is_discrete and dispersion != 1:
        raise InputError(f"the {family._title} distribution needs scale=1. Fit without scale.")
    if family._linear and not family._is_quasi:
        margin = critical * np.sqrt(dispersion / weights + errors**2)
        return [eta - margin, eta + margin]
    shares = alpha / 2, 1 - alpha / 2
    return [_quantiles(family, dispersion, eta, errors, weights, share) for share in shares]


def _quantiles(
    family: Family, dispersion: float, eta: Floats, errors: Floats, weights: Floats, share: float
) -> Floats:
    """The `share` quantile of each row, where η is normal with the given standard errors."""
    quantiles = np.full(len(eta), np.nan)
    with np.errstate(all="ignore"):
        mu = family.link.inverse(eta)
        noise = np.sqrt(dispersion * family.variance(mu) / weights)
        doubt = np.abs(family.link.inverse_deriv(eta)) * errors / noise
        # Sorted, so that the rows that need a fine rule do not make the others pay for it.
        rows = np.flatnonzero(np.isfinite(doubt))
        rows = rows[np.argsort(doubt[rows])]
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = rows[start : start + _ROWS_AT_ONCE]
            nodes, masses = _normal_rule(max(doubt[part].max(), errors[part].max()))
            low, high = sorted(family._ends)
            etas = np.clip(eta[part] + np.outer(nodes, errors[part]), low, high)
            means = family.link.inverse(etas.ravel()).reshape(etas.shape)
            top = min(np.nextafter(family._means[1], 0), 1e300)
            means = np.clip(means, family._means[0] + 1e-300, top)
            spread = noise[part] * np.hypot(1, doubt[part])
            quantiles[part] = _solve(
                family, dispersion, means, masses, weights[part], share, mu[part], spread
            )
    return quantiles


def _normal_rule(doubt: float) -> tuple[Floats, Floats]:
    """Nodes and masses for a normal mean of a function that changes over 1 / doubt."""
    if doubt < 0.05:
        return np.array([-math.sqrt(3), 0, math.sqrt(3)]), np.array([1, 4, 1]) / 6
    nodes = np.linspace(-6, 6, 2 * int(np.clip(12 * doubt, 8, 300)) + 1)
    masses = np.exp(-(nodes**2) / 2)
    return nodes, masses / masses.sum()


def _solve(
    family: Family,
    dispersion: float,
    means: Floats,
    masses: Floats,
    weights: Floats,
    share: float,
    centre: Floats,
    spread: Floats,
) -> Floats:
    from scipy.optimize import elementwise

    positive, top = family._variance.means[0] == 0, family._variance.means[1]
    # A positive response is searched on the log scale, and any in units of its spread.
    unit = np.minimum(spread / centre, 1.0) if positive else spread

    def response(position: Floats, rows: Indices) -> Floats:
        shift = position * unit[rows]
        return np.minimum(centre[rows] * np.exp(shift), top) if positive else centre[rows] + shift

    def excess(y: Floats, rows: Indices) -> Floats:
        below = family._tails(y, means[:, rows], weights[rows], dispersion)[0]
        return np.einsum("i,ij", masses, below) - share

    quantiles, rows = np.zeros(len(centre)), np.arange(len(centre))
    if positive and family._variance.edges:
        rows = rows[excess(quantiles, rows) < 0]  # in the others, zero alone has that much chance
    if family._is_discrete and top == 1:  # a single trial has only one other outcome
        quantiles[rows] = 1.0
        rows = rows[weights[rows] != 1]
    if len(rows):

        def function(position: Floats, rows: Indices) -> Floats:
            position, rows = np.broadcast_arrays(position, rows)
            flat = rows.ravel().astype(np.int64)
            return excess(response(position.ravel(), flat), flat).reshape(position.shape)

        start = np.full(len(rows), -3.0 if share < 0.5 else 0.0)
        bracket = elementwise.bracket_root(function, start, start + 3, args=(rows,)).bracket
        found = elementwise.find_root(function, bracket, args=(rows,), tolerances={"xatol": 1e-9})
        quantiles[rows] = response(found.x, rows)
    if not family._is_discrete:
        return quantiles
    # The tails run smoothly between the possible values, so the quantile is the next of those.
    return np.ceil(quantiles * weights - 1e-9) / weights + 0.0
