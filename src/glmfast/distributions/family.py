"""The distribution of a GLM: a family at its dispersion."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import scipy
from numpy.random import Generator

from glmfast import _core
from glmfast._types import Floats
from glmfast.design.numbers import are_whole
from glmfast.distributions.base import Distribution, MeanSums, Nesting, Quantity, Tails
from glmfast.distributions.family_residuals import family_residuals
from glmfast.errors import InputError
from glmfast.families import Family, NegativeBinomial, Poisson, links
from glmfast.families.variances import PowerVariance
from glmfast.solver.rows import Rows

_COUNTS = ("poisson", "negative_binomial")
_LINEAR = Quantity(links.Identity())


class FamilyDistribution(Distribution):
    """`shape_error` is None unless the family's α or power was estimated."""

    def __init__(
        self, family: Family, dispersion: float = 1.0, shape_error: float | None = None
    ) -> None:
        self.family, self.dispersion, self.shape_error = family, dispersion, shape_error
        self.name, self.title, self.link = family.name, family._title, family.link
        self.is_discrete, self.is_categorical = family._is_discrete, family.name == "binomial"

    @property
    def has_dispersion(self) -> bool:
        return self.family._has_dispersion

    @property
    def kernel(self) -> _core.Model | None:
        """None for a link or a variance of the user's own."""
        return self.family._kernel()

    @property
    def is_quasi(self) -> bool:
        return self.family._is_quasi

    @property
    def is_proportion(self) -> bool:
        return self.family._variance.means == (0, 1)

    @property
    def power(self) -> float | None:
        """The p of a variance φμ^p; None for any other variance."""
        variance = self.family._variance
        return variance.shape if isinstance(variance, PowerVariance) else None

    def described(self) -> list[tuple[str, str]]:
        lines = [("Family", self.title), ("Link", self.link.name)]
        if (name := self.family._shape_name) is not None:
            value = f"{getattr(self.family, name):.5g}"
            if self.shape_error is not None and math.isfinite(self.shape_error):
                value += f" (se {self.shape_error:.3g})"
            lines.append((name, value))
        return lines

    def nesting(self, smaller: Distribution) -> Nesting | None:
        if not isinstance(smaller, FamilyDistribution) or smaller.link.name != self.link.name:
            return None
        if isinstance(self.family, NegativeBinomial) and self.shape_error is not None:
            if isinstance(smaller.family, Poisson):
                return Nesting.ON_BOUNDARY
            if isinstance(smaller.family, NegativeBinomial):
                return Nesting.INSIDE
        return Nesting.SAME if repr(smaller.family) == repr(self.family) else None

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": Quantity(self.link), "linear": _LINEAR}

    def predict(self, which: str, eta: Floats) -> Floats:
        if which == "linear":
            return eta[0]
        with np.errstate(all="ignore"):
            return np.asarray(self.link.inverse(eta[0]), np.float64)

    def mean(self, eta: Floats) -> Floats:
        return self.predict("mean", eta)

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        total = np.array([np.sum(weights * self.link.inverse(eta[0]))])
        jacobian = (weights * self.link.inverse_deriv(eta[0])).reshape(1, 1, -1)
        return MeanSums(total, jacobian, np.empty((1, 0)))

    def variance(self, eta: Floats) -> Floats:
        return self.family.variance(self.mean(eta))

    def averaging_weights(self, rows: Rows) -> Floats:
        return rows.prior_weights if self.is_proportion else rows.observation_counts

    def residuals(self, kind: str, rows: Rows, eta: Floats) -> Floats:
        """Also the "working" and the "anscombe" ones."""
        return family_residuals(rows, self.family, kind, eta[0])

    def has_whole_trials(self, rows: Rows) -> bool:
        trials = rows.variance_weights
        return are_whole(trials) and are_whole(trials * rows.response)

    def has_tails(self, rows: Rows) -> bool:
        if self.name == "binomial":
            return self.has_whole_trials(rows)
        if self.name == "tweedie":
            return self.power is not None and (1 < self.power <= 2 or self.power == 3)
        return self.name in ("gaussian", "gamma", "inverse_gaussian") or self.is_count(rows)

    def tails(self, y: Floats, mu: Floats, weights: Floats) -> Tails:
        """At any means, and smooth between counts."""
        return self.family._tails(y, mu, weights, self.dispersion if self.has_dispersion else 1.0)

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        y, mu, weights = rows.response, self.mean(eta), rows.variance_weights
        below, above = at = self.tails(y, mu, weights)
        if self.is_discrete:
            below, above = self.tails(np.maximum(y - 1 / weights, 0), mu, weights)
        return (np.where(y == 0, 0.0, below), np.where(y == 0, 1.0, above)), at

    def quantile_residuals(self, rows: Rows, eta: Floats, shares: Floats) -> Floats:
        if self.name != "gaussian":
            return super().quantile_residuals(rows, eta, shares)
        with np.errstate(all="ignore"):
            return self.residuals("pearson", rows, eta) / np.sqrt(self.dispersion)

    def peaks(self, y: Floats, weights: Floats) -> Floats:
        """The log probability of each count where it is its own mean."""
        return self.family._saturated_log_likelihood(y, weights, 1.0)

    def unit_deviances(self, y: Floats, mu: Floats) -> Floats:
        return self.family._terms_by_mean(y, mu)[3]

    def is_count(self, rows: Rows) -> bool:
        if self.name not in _COUNTS:
            return False
        plain = (rows.variance_weights == 1) & (rows.response % 1 == 0)
        return bool(np.all(plain | (rows.prior_weights == 0)))

    def chance_of(self, count: int, eta: Floats) -> Floats:
        mu, alpha = self.mean(eta), getattr(self.family, "alpha", 0)
        logarithm = scipy.special.xlogy(count, mu) - scipy.special.gammaln(count + 1)
        if not alpha:
            return np.exp(logarithm - mu)
        rising = np.log1p(alpha * np.arange(count)).sum()
        return np.exp(logarithm + rising - (count + 1 / alpha) * np.log1p(alpha * mu))

    def draw(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        """A row of several observations is drawn as their mean."""
        if self.shape_error is not None and rows.frequencies is not None:
            raise InputError("with frequencies and an estimated shape, use kind='cases'.")
        if self.is_discrete and self.dispersion != 1:
            raise InputError(f"the {self.title} distribution needs scale=1. Use kind='cases'.")
        used = rows.prior_weights > 0
        means = np.where(used, self.mean(eta), rows.totals.mean_response)
        weights = np.where(used, rows.prior_weights, 1.0)
        return self.family._draw(generator, means, weights, self.dispersion)
