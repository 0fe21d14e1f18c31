"""Smooth functions at many points, from their values at a few."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from glmfast._types import Floats

# A Chebyshev series whose last terms are this share of its largest has reached rounding error.
_SETTLED = 1e-11


def interpolated(
    function: Callable[[Floats], Sequence[Floats]], points: Floats
) -> Sequence[Floats]:
    """function(points), whose arrays have a row for each point.

    The nodes are doubled until the series has settled, or they would outnumber the points.
    """
    centre, radius = (points.max() + points.min()) / 2, np.ptp(points) / 2
    for count in (12, 24, 48):
        if not (1.5 * count < len(points) and radius > 0):
            break
        nodes = chebyshev.chebpts1(count)
        values = function(centre + radius * nodes)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        series = [np.einsum("ij,j...->i...", to_series, own) for own in values]
        if all(
            np.all(np.abs(own[-1]) + np.abs(own[-2]) / 10 <= _SETTLED * np.abs(own).max(axis=0))
            for own in series
        ):
            at_points = chebyshev.chebvander((points - centre) / radius, count - 1)
            return [np.einsum("ij,j...->i...", at_points, own) for own in series]
    return function(points)
