"""The posterior's mode and curvature: Newton's method, with the prior in the barrier's place."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError
from glmfast.solver import newton
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.newton import History, Outcome, Settings
from glmfast.solver.passes import Information, PassSummary
from glmfast.solver.posterior.density import Density

_MOST_TURNS, _MOST_RIVALS = 50, 20
_LEAST_LOG_SHARE = -55.0  # of the null model's dispersion, below which one is rounding error


class Approximation(NamedTuple):
    """The approximation at the mode."""

    centre: Floats
    root: Floats  # of the covariance
    converged: bool
    history: History


@dataclass(frozen=True, eq=False)
class _Coefficients:
    """Minus twice the density's logarithm, with any last parameter held."""

    density: Density
    extra: Floats

    information_kind, linear, relative = Information.observed, False, False

    def dispersion(self, summary: PassSummary) -> float:
        return 1.0

    def summarize(
        self, coefficients: Floats, information: Information, deviance: bool = True
    ) -> PassSummary:
        density, own = self.density, slice(len(coefficients))
        parameters = np.append(coefficients, self.extra)
        summary, scale = (
            density.summarize(parameters, information),
            density.dispersion_at(parameters),
        )
        matrix = summary.information
        if matrix is not None:
            matrix = matrix / scale + density.prior.information(parameters, True)[own, own]
        return summary._replace(
            score=summary.score / scale + density.prior.with_gradient(parameters, True)[1][own],
            information=matrix,
            deviance=float(summary.deviance / scale),
            barrier=float(-2 * density.prior.log_density(parameters, True)),
            weight=float(summary.weight / scale),
            weighted_eta2=float(summary.weighted_eta2 / scale),
        )


def drawn_to_prior(density: Density, likeliest: Floats, covariance: Floats) -> Floats:
    """Newton's first step from the plain fit, which needs no pass. The covariance is that fit's at
    a dispersion of one."""
    own, prior = slice(density.width), density.prior
    covariance = covariance * density.dispersion_at(likeliest)
    system = np.eye(density.width) + covariance @ prior.information(likeliest, True)[own, own]
    pull, found = prior.with_gradient(likeliest, True)[1][own], likeliest.copy()
    with suppress(np.linalg.LinAlgError):
        found[own] += np.linalg.solve(system, covariance @ pull)
    return found


def approximate(density: Density, starts: Sequence[Floats], settings: Settings) -> Approximation:
    """The coefficients and the last parameter take turns, as they are all but orthogonal. The last
    start is the null model's."""
    width, history = density.width, History()
    extra = starts[0][width:]
    points = (newton.evaluate(_Coefficients(density, extra), own[:width]) for own in starts)
    if (point := next((own for own in points if own.summary.objective < math.inf), None)) is None:
        raise InputError("no start gives valid means. Add an intercept, or use the log link.")
    error, is_settled = 1.0, True
    for turn in range(_MOST_TURNS):
        objective = _Coefficients(density, extra)
        point = newton.evaluate(objective, point.coefficients) if turn else point
        point, step, outcome = newton.minimize(objective, point, settings, history, persistent=True)
        if not density.extra:
            break
        parameters = np.append(point.coefficients, extra)
        of_prior = density.prior.information(parameters, True)[:width, :width]
        inverse = shifted(factorize, point.summary.information).into_inverse()
        best, error = _best_extra(density, parameters, width - float(np.sum(inverse * of_prior)))
        if density.extra == "dispersion" and best < starts[-1][-1] + _LEAST_LOG_SHARE:
            raise _exact_fit()
        if is_settled := abs(best - extra[0]) < 1e-3 * error:
            break
        extra = np.array([best])
    newton.record(history, objective, point, step, settings)
    centre, prior = np.append(point.coefficients, extra), density.prior
    bend = prior.information(centre, False) - prior.information(centre, True)
    factor = shifted(factorize, point.summary.information + bend[:width, :width])
    covariance = np.diag(np.full(len(centre), error**2))
    covariance[:width, :width] = factor.into_inverse()
    sizes = np.sqrt(covariance.diagonal())
    correlations = covariance / np.outer(sizes, sizes) + 1e-14 * len(sizes) * np.eye(len(sizes))
    root = sizes[:, np.newaxis] * np.linalg.cholesky(correlations)
    return Approximation(centre, root, outcome == Outcome.CONVERGED and is_settled, history)


def heaviest_mode(
    density: Density, starts: Sequence[Floats], settings: Settings
) -> tuple[Approximation, list[int]]:
    """With the coefficients that have a second mode of some weight. A heavy-tailed prior keeps one
    near its own centre, where the data pull far from that."""

    def log_mass(own: Approximation) -> float:
        return density.with_gradient(own.centre)[0] + np.log(own.root.diagonal()).sum()

    first, doubled = approximate(density, starts, settings), []
    best = first
    for place, value in density.prior.overruled(first.centre)[:_MOST_RIVALS]:
        start = first.centre.copy()
        start[place] = value
        other = approximate(density, [start, *starts], settings)
        if np.linalg.norm(np.linalg.solve(first.root, other.centre - first.centre)) > 1:
            if abs(gain := log_mass(other) - log_mass(best)) < 7:
                doubled.append(place)
            best = other if gain > 0 else best
    return best, doubled


def _exact_fit() -> InputError:
    return InputError(
        "the dispersion has no posterior, as the model fits every row exactly. Give scale=, or use "
        "fewer terms."
    )


def _best_extra(density: Density, parameters: Floats, df: float) -> tuple[float, float]:
    """With its deviation. Integrating the coefficients out gives it back their `df`."""
    from scipy.optimize import brentq

    count = density.rows.totals.n_observations
    gain = min(df, count) / 2
    if density.extra == "alpha":  # by its share of the variance
        excess = math.exp(parameters[-1]) * density.rows.totals.mean_response
        gain *= excess / (1 + excess)

    def slope(value: float) -> float:
        return density.with_gradient(np.append(parameters[:-1], value))[1][-1] + gain

    near, reach = parameters[-1], math.copysign(2 / math.sqrt(count), slope(parameters[-1]))
    while slope(near + reach) * reach > 0:
        near, reach = near + reach, 2 * reach
        if abs(near) > 100:
            raise _exact_fit()
    best = brentq(slope, *sorted([near, near + reach]), xtol=1e-4 / math.sqrt(count))
    return best, max((slope(best - 0.01) - slope(best + 0.01)) / 0.02, 0.04) ** -0.5
