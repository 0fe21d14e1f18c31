"""A proposal's skew along each white axis, such as a rare level's coefficient has."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats

_PROBES = np.sinh(np.linspace(-4, 4, 21))  # out to 27 deviations of the normal approximation
_FINE = np.sinh(np.linspace(-4, 4, 801))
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
        heights = []
        for axis in np.eye(width):
            logs = log_density(np.outer(_PROBES, axis))
            logs = np.maximum(logs - logs.max(), -_DEEPEST)
            # The root of the drop is nearly straight on either side, and so interpolates well.
            roots = np.copysign(np.sqrt(-logs), _PROBES - _PROBES[logs.argmax()])
            section = np.exp(-(scipy.interpolate.pchip_interpolate(_PROBES, roots, _FINE) ** 2))
            shares = scipy.integrate.cumulative_trapezoid(section, _FINE, initial=0)
            heights.append(np.interp(scipy.special.ndtr(_KNOTS), shares / shares[-1], _FINE))
        return cls(np.array(heights))

    def applied(self, white: Floats) -> tuple[Floats, Floats]:
        """The points, and the logarithm of each one's Jacobian."""
        pieces = np.searchsorted(_KNOTS[1:-1], white)
        axes = np.arange(white.shape[1])
        slopes = (np.diff(self.heights) / np.diff(_KNOTS))[axes, pieces]
        points = self.heights[axes, pieces] + slopes * (white - _KNOTS[pieces])
        return points, np.log(slopes).sum(axis=1)
