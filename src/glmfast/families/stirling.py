"""The part of log Γ that Stirling's formula leaves, so that large counts keep their digits."""

import numpy as np
from numpy.typing import ArrayLike

from glmfast import _core
from glmfast._types import Floats


def stirling_remainders(x: ArrayLike) -> Floats:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π and its first two derivatives, along a new axis."""
    values = np.asarray(x, np.float64)
    return _core.stirling_remainders(values.ravel()).reshape(3, *values.shape)


def stirling_remainder(x: ArrayLike, order: int = 0) -> Floats:
    return stirling_remainders(x)[order]


def log_poisson_peak(count: ArrayLike) -> Floats:
    """k log k − k − log k!: the log probability of a Poisson count that equals its mean."""
    counts = np.asarray(count, np.float64)
    result = np.zeros_like(counts)
    positive = counts > 0
    present = counts[positive]
    result[positive] = -stirling_remainder(present) - 0.5 * np.log(2 * np.pi * present)
    return result
