"""What the distributions of counts whose zeros have a model of their own share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from glmfast import _core, options
from glmfast._types import Floats, Mask
from glmfast.distributions.base import Distribution, MeanSums, Nesting, Quantity, Tails
from glmfast.distributions.count_terms import ZERO, count_kernel, count_terms
from glmfast.distributions.joint import JointDistribution
from glmfast.errors import BoundaryWarning, InputError, Note
from glmfast.families import NegativeBinomial, Poisson, links
from glmfast.families.names import resolve_family
from glmfast.records.checks import COUNT, Entry, Section, one_of
from glmfast.solver.joint_problem import JointObjective, Kernel
from glmfast.solver.rank import NullSpace, generic_weights
from glmfast.solver.rows import Rows

_LOG_ALPHA = "log(alpha)"
ZERO_LINKS = ("logit", "probit", "cloglog", "loglog")
# Below this logarithm of its mean, a count is zero, or one if it cannot be, to all digits.
_LEAST_LOG_MEAN = -600.0


class CountDistribution(JointDistribution):
    """A count part under the log link, and a zero part under its own."""

    prefixes, link = ("count_", "zero_"), links.Log()
    has_zero_part = True
    form_schema = Section(
        family=one_of("poisson", "negative_binomial"),
        largest=COUNT,
        zero_link=Entry(one_of(*ZERO_LINKS), optional=True),
    )

    def __init__(self, family: str, largest: int, zero_link: str = "logit") -> None:
        self.family, self.largest, self.zero_link = family, largest, links._resolve(zero_link)
        self.own_names = [_LOG_ALPHA] if family == "negative_binomial" else []

    # What each of the two supplies. These take the stacked predictors.

    def shares(self, eta: Floats, log_zero: Floats) -> tuple[Floats, Floats]:
        """The chance of a zero, and the factor on the count part's chance of any other value."""
        raise NotImplementedError

    def log_mean_slopes(self, eta: Floats) -> Floats:
        """Of the logarithm of the mean, by each predictor."""
        raise NotImplementedError

    def positive_peaks(self, y: Floats) -> Floats:
        """The highest log-likelihood that any predictors can give each of these positive counts."""
        raise NotImplementedError

    # The rest follows from those.

    @property
    def form(self) -> dict[str, Any]:
        return {"family": self.family, "largest": self.largest, "zero_link": self.zero_link.name}

    @property
    def alpha(self) -> float:
        return math.exp(min(self.own[0], 700)) if self.own_names else 0.0

    def described(self) -> list[tuple[str, str]]:
        lines = [("Count part", "Poisson")]
        if self.own_names:
            lines = [("Count part", "negative binomial"), ("alpha", f"{self.alpha:.5g}")]
        is_default = self.zero_link.name == "logit"
        return lines if is_default else [*lines, ("Zero link", self.zero_link.name)]

    def nesting(self, smaller: Distribution) -> Nesting | None:
        if type(smaller) is not type(self) or len(smaller.own) > len(self.own):
            return None
        if smaller.zero_link.name != self.zero_link.name:
            return None
        return Nesting.ON_BOUNDARY if len(smaller.own) < len(self.own) else Nesting.INSIDE

    def kernel_of(self, likelihood: _core.Likelihood, response: Floats) -> Kernel:
        return count_kernel(likelihood, response, bool(self.own_names), self.zero_link)

    def zero_chances(self, eta: Floats) -> tuple[Floats, Floats]:
        """Of the event that the zero part models, and of the other."""
        return self.zero_link.inverse(eta[ZERO]), self.zero_link._mirror().inverse(-eta[ZERO])

    def zero_slope(self, eta: Floats, chance: Floats) -> Floats:
        """The size of the derivative of one of their logarithms."""
        return self.zero_link.inverse_deriv(eta[ZERO]) / np.maximum(chance, 1e-300)

    def has_ratios(self, name: str) -> bool:
        return self.zero_link.name in ("logit", "cloglog") or not name.startswith("zero_")

    def with_alphas(self, starts: list[Floats], objective: JointObjective) -> list[Floats]:
        """Starts of the two parts' coefficients, completed by values of log α."""
        if not self.own_names:
            return starts
        found = [np.append(s, value) for s, value in zip(starts, (-1.0, 0.0, 0.7), strict=False)]
        rows = objective.rows
        # Large counts that are fitted closely give a peak of their own, at a far smaller alpha.
        if (largest := rows.response[rows.prior_weights > 0].max()) > 30:
            found.append(np.append(starts[0], -np.log(largest)))
        return found

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        if _LOG_ALPHA not in running:
            return running, []
        if self.own[0] < 0:
            text = "The counts show no overdispersion: alpha is 0. Use family='poisson'."
            return running[:-1], [Note(text, BoundaryWarning)]
        text = (
            "alpha grows without bound while the count part's mean shrinks, toward a logarithmic "
            "distribution. Neither has a finite estimate; predictions hold."
        )
        return [n for n in running[:-1] if n != "count_Intercept"], [Note(text, BoundaryWarning)]

    def running_direction(self, separated: NullSpace) -> Floats:
        """It leaves α where it is. Where that grows without bound the count part's intercept falls
        with it, and the means stay finite."""
        directions, weights = separated.directions, generic_weights(len(separated))
        sizes, last = np.abs(directions) @ weights, directions[-1]
        if self.own_names and last.any():
            weights -= last * (last @ weights) / (last @ last)
        direction = directions @ weights
        return np.where(np.abs(direction) > 1e-9 * sizes, direction, 0.0)

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        counts, zeros = Quantity(self.link), Quantity(self.zero_link)
        return {"mean": counts, "count": counts, "zero": zeros}

    def predict(self, which: str, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if which == "zero":
                return self.zero_link.inverse(eta[ZERO])
            if which == "count":
                return np.exp(eta[0])
            eta = self.stacked(eta)
            return self._shares(eta)[1] * np.exp(eta[0])

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        means = weights * self.mean(eta)
        slopes = means * self.log_mean_slopes(self.stacked(eta))
        by_own = slopes[2:].sum(axis=1)[np.newaxis]
        return MeanSums(means.sum(keepdims=True), slopes[np.newaxis, :2], by_own)

    def variance(self, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean * (1 + (1 + self.alpha) * np.exp(eta[0]) - mean)

    def stacked(self, eta: Floats) -> Floats:
        stacked = super().stacked(eta)
        np.maximum(stacked[0], _LEAST_LOG_MEAN, out=stacked[0])
        return stacked

    def allows(self, response: Floats) -> Mask:
        return (response >= 0) & (response % 1 == 0)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        y, peaks = rows.response, np.zeros(len(rows))  # a zero can be made certain
        counts, places = np.unique(y[y > 0], return_inverse=True)
        peaks[y > 0] = self.positive_peaks(counts)[places]
        gaps = np.maximum(peaks - self.log_likelihoods(rows, eta), 0)
        return np.copysign(2 * gaps, y - self.mean(eta))

    def count_log_chances(self, y: Floats, log_mu: Floats) -> Floats:
        """In the count part alone."""
        return count_terms(y, self.stacked(np.array([log_mu, log_mu])))[0]

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        eta = self.stacked(eta)
        (zero, factor), mu, ones = self._shares(eta), np.exp(eta[0]), np.ones(len(rows))
        part = self._count_part
        least = part._tails(0 * ones, mu, ones, 1.0)[0]

        def tails(y: Floats) -> Tails:
            below, above = part._tails(np.maximum(y, 0), mu, ones, 1.0)
            lower = np.where(y < 0, 0.0, zero + factor * (below - least))
            return lower, np.where(y < 0, 1.0, factor * above)

        return tails(rows.response - 1), tails(rows.response)

    def is_count(self, rows: Rows) -> bool:
        return True

    def chance_of(self, count: int, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            zero, factor = self._shares(self.stacked(eta))
            if not count:
                return zero
            return factor * np.exp(self.count_log_chances(np.full(1, count), eta[0]))

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        """By the inverse of the upper tail, which is the count part's times a factor."""
        from scipy import stats

        eta = self.stacked(eta)
        (zero, factor), mu = self._shares(eta), np.exp(eta[0])
        upper, counts = 1 - generator.random(len(rows)), np.zeros(len(rows))
        positive, alpha = upper < 1 - zero, self._count_part.alpha
        mu, upper = mu[positive], (upper / np.where(positive, factor, 1.0))[positive]
        if alpha:
            found = stats.nbinom.isf(upper, 1 / alpha, 1 / (1 + alpha * mu))
        else:
            found = stats.poisson.isf(upper, mu)
        counts[positive] = np.fmax(found, 1)
        return counts

    @property
    def _count_part(self) -> NegativeBinomial:
        return NegativeBinomial(alpha=self.alpha if self.alpha > 1e-10 else 0)

    def _shares(self, eta: Floats) -> tuple[Floats, Floats]:
        return self.shares(eta, count_terms(np.zeros(1), eta)[0])


def zero_link_name(given: Any) -> str:
    return options.one_of("zero_link", links._resolve(given).name, ZERO_LINKS)


def count_family(given: Any) -> str:
    """The name of a count part's family."""
    family = resolve_family(given)
    dispersed = isinstance(family, NegativeBinomial) and family.alpha is None
    if not (dispersed or isinstance(family, Poisson)) or family.link.name != "log":
        raise InputError(
            "the family must be 'poisson' or 'negative_binomial', with the log link and a free "
            "alpha."
        )
    return family.name
