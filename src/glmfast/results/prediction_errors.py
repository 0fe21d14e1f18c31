"""The standard errors of predictions, on the scale on which their intervals are formed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.distributions.base import SMALL_STEP
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts

# A quantity has reached its limit under separation if it moves less than this share as fast as η.
_AT_LIMIT = 1e-5
_VALUES_AT_ONCE = 1 << 21


def on_link_scale(
    parts: Parts, which: str, designs: Sequence[Design], eta: Floats
) -> tuple[Floats, Floats]:
    """A quantity of each row, and its error; NaN where it runs to infinity."""
    estimates = parts.estimates
    if parts.has(Trait.FAMILY):
        errors = estimates.covariance.errors_of(designs[0])
        return eta[0], np.where(estimates.separated.seen_by(designs[0]), np.nan, errors)
    link = parts.distribution.quantities[which].link
    with np.errstate(all="ignore"):
        values = link(parts.distribution.predict(which, eta))
        errors = np.empty(values.shape)
        size = max(
            1, _VALUES_AT_ONCE // (len(parts.labels) + len(parts.distribution.outcomes) ** 2)
        )
        for start in range(0, eta.shape[1], size):
            rows = slice(start, start + size)
            slopes = _slopes(parts, which, eta[:, rows]) / link.inverse_deriv(values[..., rows])
            found = _delta_errors(parts, [design.take(rows) for design in designs], slopes)
            errors[..., rows] = found.reshape(errors[..., rows].shape)
    return values, errors


def _slopes(parts: Parts, which: str, eta: Floats) -> Floats:
    """Of the quantity, by each predictor and then by each of the distribution's own parameters."""
    distribution, count, n_own = parts.distribution, len(eta), len(parts.distribution.own)
    sizes = np.vstack([distribution.small_steps(eta), np.full((n_own, eta.shape[1]), SMALL_STEP)])

    def at(direction: Floats) -> Floats:
        moved = distribution.with_own(distribution.own + SMALL_STEP * direction[count:])
        return moved.predict(which, eta + direction[:count, np.newaxis] * sizes[:count])

    pairs = zip(np.eye(count + n_own), sizes, strict=True)
    return np.array([(at(unit) - at(-unit)) / (2 * size) for unit, size in pairs])


def _delta_errors(parts: Parts, designs: Sequence[Design], slopes: Floats) -> Floats:
    """For each column of the quantity. `slopes` is by predictor, any column, and row."""
    estimates, n_rows, width = parts.estimates, designs[0].n_rows, len(parts.labels)
    own = np.arange(width - len(parts.distribution.own), width)
    # For each predictor: its parameters' positions, and its derivatives by them.
    factors = [
        (positions, dense)
        for predictor, design in zip(parts.predictors, designs, strict=True)
        for dense in [design.to_dense() * predictor.signs]
        for positions in predictor.positions
    ] + [(own[[k]], np.ones((n_rows, 1))) for k in range(len(own))]
    direction = estimates.separated.generic_direction()
    speeds = np.array([np.einsum("ij,j", dense, direction[places]) for places, dense in factors])
    found = []
    for by_predictor in np.moveaxis(slopes.reshape(len(slopes), -1, n_rows), 1, 0):
        gradients = np.zeros((n_rows, width))
        for (positions, dense), slope in zip(factors, by_predictor, strict=True):
            gradients[:, positions] += slope[:, np.newaxis] * dense
        errors = estimates.covariance.errors_of(Design(n_rows, (gradients,)))
        drift = np.abs(np.einsum("kn,kn->n", by_predictor, speeds))
        running = drift > _AT_LIMIT * np.abs(speeds).max(axis=0) + 1e-9 * np.abs(direction).max()
        running |= (errors == 0) & speeds.any(axis=0)  # so near its limit that no change shows
        found.append(np.where(running, np.nan, errors))
    return np.array(found)
