"""Estimates the negative binomial's α and the Tweedie power, with the coefficients profiled out."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.families import Family, NegativeBinomial
from glmfast.families.links import Link
from glmfast.families.stirling import stirling_remainder
from glmfast.solver import warmup
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution, solve
from glmfast.solver.stream import AnyRows

# Toward 1 the Tweedie density turns into spikes, and the likelihood has no useful maximum.
POWER_RANGE = (1.01, 1.99)
# With α times the mean response below this, the family is the Poisson to working precision.
_LEAST_OVERDISPERSION = 1e-8
_MOST_ALPHA = 1e10


@dataclass(frozen=True)
class Shaped:
    """A solution, and the family with its shape filled in."""

    solution: Solution
    family: Family
    standard_error: float = math.nan
    at_limit: bool = False  # the shape lies at the end of its range
    steps: int = 0  # at all shapes that were tried; the solution's history has only the last


def estimate_shape(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None = None
) -> Shaped:
    estimate = _estimate_alpha if isinstance(family, NegativeBinomial) else _estimate_power
    return estimate(rows, family, settings, guess)


def _estimate_alpha(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None
) -> Shaped:
    """Alternate between β and α. They are orthogonal, so a few rounds settle both."""
    alpha = 0.0
    if sample := warmup.sample_of(Objective(rows, family._with(alpha=0.0))):
        rough = replace(settings, max_iterations=12, tolerance=0.3)
        with suppress(InputError):  # all rows will show what is wrong, if anything is
            alpha = _estimate_alpha(sample.rows, family, rough, guess).family._variance.shape
    steps = 0
    for _ in range(settings.max_iterations + 1):
        shaped = family._with(alpha=alpha)
        solution = solve(rows, shaped, settings, guess)
        steps += solution.history.iterations
        guess = solution.coefficients
        likelihood = _AlphaLikelihood(
            rows.mapped(partial(Rows.fixed_at, coefficients=guess)), family.link
        )
        better, error = likelihood.maximize(alpha, settings.tolerance)
        if better == alpha or not solution.converged:
            return Shaped(solution, shaped, error, alpha in (0, _MOST_ALPHA), steps)
        alpha = better
    return Shaped(replace(solution, converged=False), shaped, error, False, steps)


@dataclass(frozen=True)
class _AlphaLikelihood:
    """The log-likelihood of α at fixed means: the rows' offset is their linear predictor."""

    rows: AnyRows
    link: Link

    def maximize(self, alpha: float, tolerance: float) -> tuple[float, float]:
        """The best α and its standard error; the same α if that is within the tolerance."""
        least = _LEAST_OVERDISPERSION / self.rows.totals.mean_response
        if alpha == 0:
            excess, squares = self.rows.total(partial(_excess_variance, self.link))
            if excess <= 0:
                return 0.0, math.nan
            alpha = max(excess / squares, least)
        for _ in range(100):
            slope, curvature = self.rows.total(partial(_alpha_derivatives, self.link, 1 / alpha))
            # Newton's step in log α, where the likelihood is closer to a parabola.
            bend = curvature + slope
            step = slope / bend if bend > abs(slope) / 2 else math.copysign(2.0, slope)
            error = alpha / math.sqrt(curvature) if curvature > 0 else math.nan
            if abs(step) < 1e-13 or abs(step) * math.sqrt(abs(curvature)) < tolerance:
                break
            alpha *= math.exp(step)
            if not least <= alpha < _MOST_ALPHA:
                return (0.0 if alpha < least else _MOST_ALPHA), math.nan
            if abs(step) < 1e-3:
                break  # what is left is less than the next change of the means will add
        return alpha, error


def _means(link: Link, rows: Rows) -> Floats:
    mu = link.inverse(rows.offset_or_zeros)
    return mu if rows.weights is None else np.where(rows.weights > 0, mu, 1.0)


def _excess_variance(link: Link, rows: Rows) -> tuple[float, float]:
    """Twice the score at α = 0, and twice the information."""
    y, mu, weights = rows.response, _means(link, rows), rows.prior_weights
    return float(np.sum(weights * ((y - mu) ** 2 - y))), float(np.sum(weights * mu**2))


def _alpha_derivatives(link: Link, size: float, rows: Rows) -> tuple[float, float]:
    """dℓ/d log α, and θ² times the information for θ = 1/α."""
    y, mu = rows.response, _means(link, rows)
    # By the distinct counts, so that each digamma is taken once.
    if y.max() < len(y) and np.array_equal(positions := y.astype(np.int64), y):
        values = np.arange(y.max() + 1)
    else:
        values, positions = np.unique(y, return_inverse=True)
    weights = np.bincount(positions, rows.weights)
    first = stirling_remainder(values + size, 1) - stirling_remainder(size, 1)
    second = stirling_remainder(values + size, 2) - stirling_remainder(size, 2)
    share = values / (size * (values + size))
    score = np.sum(weights * (first + share / 2))
    second_score = np.sum(weights * (second - share * (1 / size + 1 / (values + size)) / 2))
    excess = (y - mu) / (mu + size)
    terms = np.log1p(np.maximum(excess, -1 + 1e-16)) - excess, excess * excess / (y + size)
    if rows.weights is not None:
        terms = terms[0] * rows.weights, terms[1] * rows.weights
    return -size * float(score + terms[0].sum()), -(size**2) * float(second_score + terms[1].sum())


def _estimate_power(
    rows: AnyRows, family: Family, settings: Settings, guess: Floats | None
) -> Shaped:
    """Maximize the likelihood over the power, with β and φ at their best for each."""
    from scipy.optimize import minimize_scalar

    solutions: dict[float, Solution] = {}

    def loss(power: float) -> float:
        shaped = family._with(var_power=float(power))
        nearest = min(solutions, key=lambda other: abs(other - power), default=None)
        start = guess if nearest is None else solutions[nearest].coefficients
        solution = solutions[power] = solve(rows, shaped, settings, start)
        return -_best_log_likelihood(rows, shaped, solution.deviance)

    found = minimize_scalar(loss, bounds=POWER_RANGE, method="bounded", options={"xatol": 1e-6})
    power, error = float(found.x), math.nan
    room = min(power - POWER_RANGE[0], POWER_RANGE[1] - power)
    if room > 1e-4:
        step = min(2e-3, room)
        curvature = (loss(power - step) - 2 * found.fun + loss(power + step)) / step**2
        error = 1 / math.sqrt(curvature) if curvature > 0 else math.nan
    steps = sum(solution.history.iterations for solution in solutions.values())
    return Shaped(solutions[found.x], family._with(var_power=power), error, room <= 1e-4, steps)


def _best_log_likelihood(rows: AnyRows, family: Family, deviance: float) -> float:
    """The Tweedie log-likelihood at the best dispersion. Zeros enter through the deviance alone."""
    from scipy.optimize import minimize_scalar

    if deviance <= 1e-20 * rows.totals.weight * rows.totals.mean_response ** (
        2 - family._variance.shape
    ):
        raise InputError(
            "the model fits every row exactly, so the Tweedie power cannot be estimated. "
            "Give var_power."
        )
    positive = rows.reduce(
        lambda chunk: np.sum(chunk.observation_counts[chunk.response > 0]), np.add
    )

    def loss(log_dispersion: float) -> float:
        dispersion = math.exp(log_dispersion)
        peak = rows.reduce(partial(_tweedie_peak, family, dispersion), np.add)
        return deviance / (2 * dispersion) - float(peak)

    centre = math.log(deviance / positive)
    return -float(minimize_scalar(loss, (centre - 0.7, centre), tol=1e-7).fun)


def _tweedie_peak(family: Family, dispersion: float, rows: Rows) -> float:
    rows = rows.where(lambda chunk: (chunk.response > 0) & (chunk.prior_weights > 0))
    peaks = family._saturated_log_likelihood(rows.response, rows.variance_weights, dispersion)
    return float(np.sum(rows.observation_counts * peaks))
