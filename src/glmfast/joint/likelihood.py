"""What a model with several linear predictors must supply: its rows' terms."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from glmfast._types import Floats


class Terms(NamedTuple):
    """For a weight of one, with a column for each row."""

    log_likelihood: Floats
    scores: Floats  # a row per predictor
    information: Floats  # observed: a row per pair of predictors, or no rows if not asked for


class Likelihood(Protocol):
    @property
    def concave(self) -> bool:
        """Whether it has one peak, and an information that is never indefinite."""

    def terms(self, response: Floats, eta: Floats, information: bool) -> Terms:
        """`eta` has a row per predictor."""


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of the rows of `Terms.information`."""
    return [(a, b) for a in range(count) for b in range(a + 1)]


def no_information(eta: Floats) -> Floats:
    return np.empty((0, eta.shape[1]))
