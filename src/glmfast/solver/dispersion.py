"""The most likely dispersion of a Tweedie or gamma fit. Zeros enter through the deviance alone."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.numbers import distinct_counts
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.families.stirling import stirling_remainder
from glmfast.families.tweedie import log_series
from glmfast.solver.rows import Rows
from glmfast.solver.stream import AnyRows

# Above this power the amounts of one, two and three claims overlap, and φ has a single peak.
_SPIKY_BELOW = 1.2


class ExactFit(Unfittable):
    """Every power has the same means."""


class Amounts(NamedTuple):
    """The rows with a positive response."""

    log_response: Floats
    log_weights: Floats | float
    counts: Floats
    threads: int

    @classmethod
    def of(cls, rows: Rows) -> Amounts:
        """They are kept with the rows, as a search comes back to them many times."""
        if "_amounts" not in vars(rows):
            positive = rows.response > 0
            some = rows.take(
                np.flatnonzero(
                    positive & (rows.weights > 0) if rows.weights is not None else positive
                )
            )
            log_weights = 0.0 if rows.weights is None else np.log(some.variance_weights)
            found = np.log(some.response), log_weights, some.observation_counts
            vars(rows)["_amounts"] = cls(*found, rows.design.n_threads)
        return vars(rows)["_amounts"]

    def saturated(self, power: float, log_dispersion: float) -> Floats:
        """The log-likelihood of a perfect fit, and its two derivatives by log φ."""
        log_precision = self.log_weights - log_dispersion
        if power < 2:
            terms = log_series(self.log_response, log_precision, power, self.threads)
        else:
            shape = np.exp(np.atleast_1d(log_precision))
            rest = [stirling_remainder(shape, order) * shape**order for order in range(3)]
            value = np.log(shape / (2 * np.pi)) / 2 - rest[0]
            terms = np.broadcast_to(
                [value, 0.5 - rest[1], -rest[1] - rest[2]], (3, len(self.counts))
            )
        sums = np.sum(terms * self.counts, axis=1)
        return np.array([sums[0] - np.sum(self.counts * self.log_response), -sums[1], sums[2]])


def best_dispersion(
    rows: AnyRows, family: Family, deviance: float, near: float | None = None
) -> tuple[float, float]:
    """φ and the log-likelihood there. `near` is the φ of a like model."""
    power, totals = family._variance.shape, rows.totals
    if deviance <= 1e-20 * totals.weight * totals.mean_response ** (2 - power):
        raise ExactFit(
            "the model fits every row exactly, so the Tweedie power cannot be estimated. "
            "Give var_power."
        )

    def likelihoods(*points: float) -> Floats:
        return with_deviance(
            rows.reduce(partial(saturated_amounts, power, points), np.add), deviance, points
        )

    reach = 1.0
    if near is None or power < _SPIKY_BELOW:
        point = math.log(deviance / rows.reduce(_count_positive, np.add))
    else:
        point = math.log(near)
    if power < _SPIKY_BELOW:
        # A claim's amount varies by this share of its mean, and a spike in φ is no wider.
        width = math.sqrt((power - 1) / (2 - power))
        grid, reach = point + np.arange(-2.5, 1.0, width / 2), width / 4
        point = grid[np.argmax(likelihoods(*grid)[:, 0])]
    low, high = -math.inf, math.inf
    for _ in range(200):
        ((height, slope, bend),) = likelihoods(point)
        low, high = (point, high) if slope > 0 else (low, point)
        step = slope / -bend if abs(slope) < -bend * reach else math.copysign(reach, slope)
        if abs(step) < 1e-6 * reach or high - low < 1e-12:
            break
        point = point + step if low < point + step < high else (low + high) / 2
    if abs(step) < 1e-6 * reach:  # so short a step needs no check
        point, height = point + step, height + slope * step / 2
    return math.exp(point), float(height)


def with_deviance(saturated: Floats, deviance: float, log_dispersions: tuple[float, ...]) -> Floats:
    """From rows of `Amounts.saturated` to the same of a fit."""
    return saturated + np.outer(deviance / 2 * np.exp(np.negative(log_dispersions)), [-1, 1, -1])


def saturated_likelihood(
    family: Family, weights_repeat: bool, dispersion: float, rows: Rows
) -> tuple[float]:
    """The log-likelihood of a perfect fit. With `weights_repeat`, every weight is a frequency."""
    if rows.weights is None and family.name in ("poisson", "negative_binomial"):
        # Each distinct count is taken once.
        counts, places = distinct_counts(rows.response)
        terms = family._saturated_log_likelihood(counts, np.ones(len(counts)), dispersion)
        return (float(np.sum(np.bincount(places, minlength=len(counts)) * terms)),)
    if rows.weights is not None:
        rows = rows.take(np.flatnonzero(rows.weights > 0))
    weights = rows.variance_weights
    if rows.trials is not None:
        weights = rows.trials
    elif weights_repeat:
        weights = np.ones(len(rows))
    terms = family._saturated_log_likelihood(rows.response, weights, dispersion)
    return (float(np.sum(rows.prior_weights / weights * terms)),)


def _count_positive(rows: Rows) -> float:
    return float(Amounts.of(rows).counts.sum())


def saturated_amounts(power: float, log_dispersions: tuple[float, ...], rows: Rows) -> Floats:
    return np.array([Amounts.of(rows).saturated(power, own) for own in log_dispersions])
