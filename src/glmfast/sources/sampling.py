"""Which rows of a part to keep, as a sample to start a fit from."""

import math

import numpy as np

from glmfast._types import Indices
from glmfast.sources.base import Place

# Where the length is not known, each doubling of the rows adds about this many values to it.
_VALUES = 1_300_000


def sampled_rows(n_rows: int, n_columns: int, place: Place) -> Indices:
    """Evenly spaced but for a jitter, so that no period in the data is met."""
    count = min(n_rows, math.ceil(place.share * _VALUES / max(n_columns, 10)))
    jitter = np.random.default_rng(place.number).random(count)
    return (
        np.arange(n_rows)
        if count == n_rows
        else ((np.arange(count) + jitter) * n_rows / count).astype(np.int64)
    )
