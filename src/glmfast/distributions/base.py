"""What every distribution offers. `eta` always has a row per predictor and a column per row."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
from numpy.random import Generator

from glmfast._types import Floats, Mask
from glmfast.families.links import Link
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows

Tails = tuple[Floats, Floats]  # P(Y ≤ y) and P(Y > y), each to full relative accuracy
SMALL_STEP = 1e-4


class Nesting(Enum):
    """How a distribution lies within another."""

    SAME = auto()  # so that their deviances can be compared
    INSIDE = auto()
    ON_BOUNDARY = auto()  # at the end of one parameter's range


class Quantity(NamedTuple):
    """Something to predict."""

    link: Link  # to the scale on which its intervals are formed
    columns: Sequence[Any] | None = None  # if a row has several values, such as one for each class


class MeanSums(NamedTuple):
    """The weighted sum of each outcome's mean over some rows."""

    values: Floats
    jacobian: Floats  # by outcome, predictor and row
    by_own: Floats  # by outcome and the distribution's own parameter


class Distribution:
    """A method that a kind of model has no use for is never called: see `results.abilities`."""

    name: str  # as in the labels of a comparison
    title: str  # as in "this Poisson fit"
    link: Link  # of the first formula
    is_discrete = True
    is_categorical = False  # whether the response is a class, however that is coded
    has_zero_part = inflates_zeros = False
    has_dispersion_formula = False  # a second one, which leaves the mean alone
    dispersion = 1.0  # by which the variance is multiplied
    # The parameters that are in no linear predictor, such as thresholds. They are the model's last.
    own: Floats = np.empty(0)

    def with_own(self, values: Floats) -> Self:
        changed = copy.copy(self)
        changed.own = values
        return changed

    def described(self) -> list[tuple[str, str]]:
        """Lines for a summary."""
        raise NotImplementedError

    def nesting(self, smaller: Distribution) -> Nesting | None:
        """None unless this can give the other distribution, if only in a limit."""
        alike = type(smaller) is type(self) and smaller.link.name == self.link.name
        return Nesting.INSIDE if alike else None

    def running_direction(self, separated: NullSpace) -> Floats:
        """A generic one among those in which the parameters run off and take some mean along."""
        return separated.generic_direction()

    def has_ratios(self, name: str) -> bool:
        """Whether a coefficient is the logarithm of a ratio, if those of the first formula are."""
        return True

    def small_steps(self, eta: Floats) -> Floats:
        """Changes in the predictors over which central differences have about nine digits."""
        return np.full(eta.shape, SMALL_STEP)

    # Means.

    @property
    def is_proportion(self) -> bool:
        """Whether the mean lies between 0 and 1."""
        return self.is_categorical

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        """By name. The first is the mean, or each class's."""
        raise NotImplementedError

    def predict(self, which: str, eta: Floats) -> Floats:
        """A quantity of each row, with a row for each of its columns if it has any."""
        raise NotImplementedError

    def mean(self, eta: Floats) -> Floats:
        return self.predict(next(iter(self.quantities)), eta)

    @property
    def outcomes(self) -> Sequence[Any]:
        """What has a mean: the response, or each class."""
        return next(iter(self.quantities.values())).columns or ["mean"]

    def require_mean(self) -> None:
        """Refuses if that is infinite."""

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        raise NotImplementedError

    def variance(self, eta: Floats) -> Floats:
        """For a weight and a dispersion of one, in the shape of the mean."""
        raise NotImplementedError

    def unit_variances(self, rows: Rows, eta: Floats) -> Floats:
        """Of each row's response, times its variance weight, for a dispersion of one."""
        return self.variance(eta)

    def averaging_weights(self, rows: Rows) -> Floats:
        """How much each row counts in an average of means."""
        return rows.observation_counts

    # Responses.

    def allows(self, response: Floats) -> Mask:
        """Of new rows. A family has its own rule."""
        return response >= 0

    def observed(self, rows: Rows) -> Floats:
        """The response, in the shape of the mean."""
        return rows.response

    def log_likelihoods(self, rows: Rows, eta: Floats) -> Floats:
        """Of one observation of each row."""
        raise NotImplementedError

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        """Twice what each row's log-likelihood lacks of its highest, with the residual's sign."""
        raise NotImplementedError

    def residuals(self, kind: str, rows: Rows, eta: Floats) -> Floats:
        """Of single observations: the "response", "pearson" or "deviance" residuals."""
        with np.errstate(all="ignore"):
            if kind == "deviance":
                deviances = self.signed_deviances(rows, eta) * rows.variance_weights
                return np.sign(deviances) * np.sqrt(np.abs(deviances))
            differences = self.observed(rows) - self.mean(eta)
            if kind == "response":
                return differences
            scaled = differences * np.sqrt(rows.variance_weights / self.unit_variances(rows, eta))
            return np.where(differences == 0, 0.0, scaled)

    def has_tails(self, rows: Rows) -> bool:
        """A weight that merely multiplies a row's log-likelihood leaves it no distribution."""
        return bool(np.all((rows.variance_weights == 1) | (rows.prior_weights == 0)))

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        """Just before each response, and at it."""
        raise NotImplementedError

    def quantile_residuals(self, rows: Rows, eta: Floats, shares: Floats) -> Floats:
        """Dunn and Smyth's, each a given share of the way through its response's own probability.

        The smaller tail is used, so that far outliers keep their size.
        """
        with np.errstate(all="ignore"):
            ends = zip(*self.tails_around(rows, eta), strict=True)
            below, above = ((1 - shares) * before + shares * after for before, after in ends)
        smaller = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
        return np.copysign(scipy.special.ndtri(smaller), below - above)

    def is_count(self, rows: Rows) -> bool:
        """Whether the responses are counts, of which `chance_of` gives the distribution."""
        return False

    def chance_of(self, count: int, eta: Floats) -> Floats:
        raise NotImplementedError

    def draw(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        """A random response for each row."""
        raise NotImplementedError

    def threshold_distances(self, eta: Floats) -> Floats:
        """Of ordered classes: the link of each cumulative probability."""
        raise NotImplementedError
