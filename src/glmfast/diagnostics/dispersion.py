"""The dispersion of a skewed response, for tests that Pearson's estimate would mislead.

Each square is weighted by its precision: one claim on a short exposure would rule a plain mean.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.moments import cumulants


class Dispersion(NamedTuple):
    estimate: float
    relative_error: float
    deleted: Floats  # without each row in turn, so that an outlier cannot hide


def weighted_dispersion(cases: Cases) -> Dispersion:
    rough = cases.fit.deviance / cases.df_resid
    precision = 1 / np.maximum(2 + cumulants(cases, rough).fourth, 1)
    squares, shares = precision * cases.pearson**2, precision * (1 - cases.leverage)
    total, size = cases.total(squares), cases.total(shares)
    deleted = np.maximum(total - squares, 1e-12 * total) / np.maximum(size - shares, 1e-300)
    # Fitting the mean takes the square of the skewness out of each square's variance.
    skewness, kurtosis, *_ = cumulants(cases, total / size)
    variance = cases.total(precision**2 * np.maximum(2 + kurtosis - skewness**2, 0)) / size**2
    return Dispersion(total / size, min(variance**0.5, 1.0), deleted)
