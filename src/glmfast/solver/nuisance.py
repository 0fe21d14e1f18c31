"""A family's dispersion and shape as parameters without bounds, and its saturated likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.families import Family
from glmfast.solver.alpha import join_tallies, tally
from glmfast.solver.dispersion import Amounts, saturated_amounts, saturated_likelihood
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution
from glmfast.solver.stream import AnyRows

# Of central differences in a shape's parameter.
SHAPE_STEP = 2e-5
_HALF_RANGE = 0.49  # of the Tweedie power, about 1.5


class Spread(NamedTuple):
    family: Family
    scale: float


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The parameters are the logarithm of the dispersion, then the shape's, if they are estimated.

    α is a square and the Tweedie power a sine, so that the ends of their ranges are ordinary
    points. The square is of a sinh, since α acts by its logarithm once it outweighs the Poisson's
    own variance. The dispersion is taken at the mean response, where it hardly depends on the
    power.
    """

    rows: AnyRows
    family: Family
    scale: float | None  # if it is known

    @property
    def has_scale(self) -> bool:
        return self.scale is None

    @property
    def has_shape(self) -> bool:
        return self.family._shape_unknown

    @property
    def first_shape(self) -> float:
        """The parameter to start from: α is 0.3, and the power 1.5."""
        return self._of_alpha(0.3) if self.has_shape and not self.family._has_dispersion else 0.0

    @property
    def first_family(self) -> Family:
        return self.at(np.array([0.0, self.first_shape])).family

    def __len__(self) -> int:
        return self.has_scale + self.has_shape

    def at(self, values: Floats) -> Spread:
        family = self.family
        if self.has_shape and family._has_dispersion:
            family = family._with(var_power=1.5 + _HALF_RANGE * math.sin(values[-1]))
        elif self.has_shape:
            family = family._with(
                alpha=math.sinh(min(abs(values[-1]), 100)) ** 2 * self._alpha_unit
            )
        if self.scale is not None:
            return Spread(family, self.scale)
        return Spread(family, math.exp(min(values[0], 700)) * self._unit(family))

    def values_of(self, scale: float, shape: float) -> Floats:
        """`shape` is α, or a number from -1 to 1 for the power."""
        own = (
            [math.asin(shape) if self.family._has_dispersion else self._of_alpha(shape)]
            if self.has_shape
            else []
        )
        if not self.has_scale:
            return np.array(own)
        return np.array([math.log(scale / self._unit(self.at(np.array([0, *own])).family)), *own])

    def nearest_end(self, value: float) -> float:
        """Of the shape's range."""
        return math.pi * (math.floor(value / math.pi) + 0.5) if self.family._has_dispersion else 0.0

    def beside(self, values: Floats) -> list[Spread]:
        """A step below and above in the shape."""
        return [self.at(np.append(values[:-1], values[-1] + side * SHAPE_STEP)) for side in (-1, 1)]

    def with_shape(self, shaped: ShapedSolution, value: float, variance: float) -> ShapedSolution:
        """From the shape's parameter, and the variance of that."""
        values = np.array([0.0, value])
        shaped = replace(shaped, family=self.at(values).family)
        if value == self.nearest_end(value):
            return replace(shaped, at_limit=True)
        below, above = (own.family._variance.shape for own in self.beside(values))
        return replace(
            shaped,
            standard_error=abs(above - below) / (2 * SHAPE_STEP) * math.sqrt(max(variance, 0)),
        )

    def saturated(self, spread: Spread) -> tuple[float, float, float]:
        """The log-likelihood of a perfect fit, and its two derivatives by log φ. Where there is no
        density, it is the extended quasi-likelihood, up to a constant."""
        family, scale = spread
        if not len(self):
            return self._at_known_scale, 0.0, 0.0
        if self._is_normal:
            return self._at_known_scale - self._count / 2 * math.log(scale), -self._count / 2, 0.0
        if not family._has_dispersion:
            counts, weights, _ = self._tally
            return float(family._saturated_log_likelihood(counts, weights, 1.0).sum()), 0.0, 0.0
        of_rows = partial(saturated_amounts, family._variance.shape, (math.log(scale),))
        value, slope, bend = self.rows.reduce(of_rows, np.add)[0].tolist()
        return value, slope, bend

    def information(self, values: Floats, weights: Floats) -> Floats:
        """A rough diagonal. `weights` are the working weights."""
        assert isinstance(self.rows, Rows)
        found = [self._count / 2] * self.has_scale
        if self.has_shape and self.family._has_dispersion:
            found.append(float(Amounts.of(self.rows).counts.sum()))
        elif self.has_shape:
            own = float(np.einsum("i,i", weights, weights / self.rows.prior_weights)) / 2
            own *= self._alpha_unit**2
            found.append(math.sinh(2 * values[-1]) ** 2 * own + 2 * own**0.5)
        return np.array(found)

    @property
    def _alpha_unit(self) -> float:
        """The α that would double the variance of large counts."""
        return 1 / max(self.rows.totals.mean_response, 1.0)

    def _of_alpha(self, alpha: float) -> float:
        return math.asinh(math.sqrt(alpha / self._alpha_unit))

    def _unit(self, family: Family) -> float:
        if not self.has_shape:
            return 1.0
        return float(self.rows.totals.mean_response ** (2 - family._variance.shape))

    @property
    def _count(self) -> float:
        return self.rows.totals.n_observations

    @property
    def _is_normal(self) -> bool:
        """Whether φ enters as it does the Gaussian's."""
        is_skewed = (
            self.family.name in ("gamma", "tweedie") and 1 < self.family._variance.shape <= 2
        )
        return not (self.has_shape or is_skewed)

    @cached_property
    def _at_known_scale(self) -> float:
        """Or else at 1."""
        with np.errstate(all="ignore"):
            (found,) = self.rows.total(
                partial(saturated_likelihood, self.family, False, self.scale or 1.0)
            )
        return found if math.isfinite(found) else 0.0

    @cached_property
    def _tally(self) -> tuple[Floats, ...]:
        return self.rows.reduce(tally, join_tallies)
