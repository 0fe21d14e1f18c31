"""The part of log Γ that Stirling's formula leaves, so that large counts keep their digits."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from glmfast._types import Floats

# From here on, five terms of the asymptotic series reach full precision.
_SERIES_FROM = 20.0
_SERIES = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])


def stirling_remainder(x: ArrayLike, order: int = 0) -> Floats:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, or its first or second derivative."""
    values = np.asarray(x, np.float64)
    result = np.empty_like(values)
    large = values >= _SERIES_FROM

    powers = 1.0 - 2 * np.arange(1, len(_SERIES) + 1)
    factors = (1.0, powers, powers * (powers - 1))[order]
    reciprocal = 1 / values[large]
    result[large] = np.polyval((_SERIES * factors)[::-1], reciprocal**2) * reciprocal ** (order + 1)

    small = values[~large]
    if order == 0:
        stirling = (small - 0.5) * np.log(small) - small + 0.5 * np.log(2 * np.pi)
        result[~large] = scipy.special.gammaln(small) - stirling
    elif order == 1:
        result[~large] = scipy.special.digamma(small) - np.log(small) + 0.5 / small
    else:
        result[~large] = scipy.special.zeta(2, small) - 1 / small - 0.5 / small**2
    return result


def log_poisson_peak(count: ArrayLike) -> Floats:
    """k log k − k − log k!: the log probability of a Poisson count that equals its mean."""
    counts = np.asarray(count, np.float64)
    result = np.zeros_like(counts)
    positive = counts > 0
    present = counts[positive]
    result[positive] = -stirling_remainder(present) - 0.5 * np.log(2 * np.pi * present)
    return result
