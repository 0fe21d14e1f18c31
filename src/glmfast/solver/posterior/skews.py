"""A proposal's skew along each white axis, such as a rare level's coefficient has."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats

# Probes go out to the hyperbolic sine of the first, in deviations of the normal approximation. A
# tail that has not died out by then, as a Cauchy prior's, is followed to that of the second.
_REACHES, _DIED_OUT = (4, 16), 25.0
_KNOTS = np.linspace(-3.5, 3.5, 29)
_DEEPEST = 60.0  # below the mode's log density; an invalid mean counts as that


class Skews(NamedTuple):
    """For each axis a rising broken line, which turns a standard normal into the posterior's
    section along that axis. Beyond the knots it goes straight on, so every point can be
    proposed."""

    heights: Floats  # by axis and knot

    @classmethod
    def of(cls, log_density: Callable[[Floats], Floats], width: int) -> Skews:
        """`log_density` takes a row for each point, in white coordinates."""
        return cls(np.array([_quantiles_along(log_density, axis) for axis in np.eye(width)]))

    def applied(self, white: Floats) -> tuple[Floats, Floats]:
        """The points, and the logarithm of each one's Jacobian."""
        pieces = np.searchsorted(_KNOTS[1:-1], white)
        axes = np.arange(white.shape[1])
        slopes = (np.diff(self.heights) / np.diff(_KNOTS))[axes, pieces]
        points = self.heights[axes, pieces] + slopes * (white - _KNOTS[pieces])
        return points, np.log(slopes).sum(axis=1)


def _quantiles_along(log_density: Callable[[Floats], Floats], axis: Floats) -> Floats:
    for reach in _REACHES:
        probes = np.linspace(-reach, reach, 5 * reach + 1)
        logs = log_density(np.outer(np.sinh(probes), axis))
        logs = np.maximum(logs - logs.max(), -_DEEPEST)
        if max(logs[0], logs[-1]) < -_DIED_OUT:
            break
    # The root of the drop changes slowly on either side, and so interpolates well.
    roots = np.copysign(np.sqrt(-logs), probes - probes[logs.argmax()])
    fine = np.linspace(-reach, reach, 200 * reach + 1)
    section = np.exp(-(scipy.interpolate.pchip_interpolate(probes, roots, fine) ** 2))
    section[section < 2 * np.exp(-_DEEPEST)] = 0
    shares = scipy.integrate.cumulative_trapezoid(section, np.sinh(fine), initial=0)
    return np.interp(scipy.special.ndtr(_KNOTS), shares / shares[-1], np.sinh(fine))
