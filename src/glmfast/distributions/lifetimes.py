"""Times to an event, some of them censored: log T = η + σ Z, for three distributions of Z."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.distributions.base import Distribution, MeanSums, Nesting, Quantity, Tails
from glmfast.distributions.joint import JointDistribution, UnboundedLikelihood
from glmfast.errors import InputError, Note
from glmfast.families import Gaussian, links
from glmfast.records.checks import COUNT, Section, one_of
from glmfast.solver.joint_problem import JointObjective, RowTerms, no_information
from glmfast.solver.joint_solve import rough_fit
from glmfast.solver.rows import Rows


class _Noise:
    """The distribution of Z."""

    chances: ClassVar[links.Link]  # whose inverse is its distribution function

    def terms(self, z: Floats, is_event: Any) -> tuple[Floats, Floats, Floats]:
        """The logarithm of the density, or for no event of the upper tail; and two derivatives."""
        raise NotImplementedError

    def log_mean(self, scale: float) -> tuple[float, float]:
        """Of exp(σ Z), and its derivative by log σ."""
        raise NotImplementedError


class _Extreme(_Noise):
    chances = links.CLogLog()

    def terms(self, z: Floats, is_event: Any) -> tuple[Floats, Floats, Floats]:
        hazard = np.exp(z)
        return is_event * z - hazard, is_event - hazard, -hazard

    def log_mean(self, scale: float) -> tuple[float, float]:
        return math.lgamma(1 + scale), scale * scipy.special.digamma(1 + scale)


class _Logistic(_Noise):
    chances = links.Logit()

    def terms(self, z: Floats, is_event: Any) -> tuple[Floats, Floats, Floats]:
        below, count = scipy.special.expit(z), 1 + is_event
        value = is_event * z - count * np.logaddexp(0, z)
        return value, is_event - count * below, -count * below * (1 - below)

    def log_mean(self, scale: float) -> tuple[float, float]:
        if scale >= 1:
            return math.inf, math.nan
        angle = math.pi * scale
        return math.log(angle / math.sin(angle)), 1 - angle / math.tan(angle)


class _Normal(_Noise):
    chances = links.Probit()

    def terms(self, z: Floats, is_event: Any) -> tuple[Floats, Floats, Floats]:
        value, slope, bend = -(z * z + math.log(2 * math.pi)) / 2, -z, np.full(len(z), -1.0)
        at = z[censored := np.flatnonzero(np.broadcast_to(is_event, z.shape) == 0)]
        hazard = math.sqrt(2 / math.pi) / scipy.special.erfcx(at / math.sqrt(2))
        value[censored], slope[censored] = scipy.special.log_ndtr(-at), -hazard
        bend[censored] = hazard * (at - hazard)
        return value, slope, bend

    def log_mean(self, scale: float) -> tuple[float, float]:
        return scale**2 / 2, scale**2


FAMILIES: dict[str, tuple[str, _Noise]] = {
    "weibull": ("Weibull", _Extreme()),
    "exponential": ("exponential", _Extreme()),
    "lognormal": ("log-normal", _Normal()),
    "loglogistic": ("log-logistic", _Logistic()),
}


class Lifetime(JointDistribution):
    """Its own parameter is log σ, which for the exponential is zero."""

    link, is_discrete = links.Log(), False
    form_schema = Section(family=one_of(*FAMILIES), n_events=COUNT)
    _points: Sequence[float] = ()  # the times or the shares that are asked for

    def __init__(self, family: str, n_events: int) -> None:
        self.name, self.n_events, (self.title, self._noise) = family, n_events, FAMILIES[family]
        self.own_names = [] if family == "exponential" else ["log(scale)"]

    @property
    def form(self) -> dict[str, Any]:
        return {"family": self.name, "n_events": self.n_events}

    @property
    def scale(self) -> float:
        return math.exp(min(self.own[0], 300)) if self.own_names else 1.0

    def described(self) -> list[tuple[str, str]]:
        lines = [("Family", self.title), ("Scale", f"{self.scale:.5g}")]
        lines += [("Shape", f"{1 / self.scale:.5g}")] * (self.name in ("weibull", "loglogistic"))
        return [*lines, ("Events", f"{self.n_events:,}")]

    def nesting(self, smaller: Distribution) -> Nesting | None:
        inner = (self.name, "exponential") if self.name == "weibull" else (self.name,)
        return Nesting.INSIDE if isinstance(smaller, Lifetime) and smaller.name in inner else None

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        """Least squares on the logarithms, moved up by what the censored times lack."""
        rows = objective.rows
        logs, weights = np.log(rows.response), rows.prior_weights
        means = rough_fit(objective, 0, Gaussian(), logs, weights)
        misses = logs - objective.of_predictor(0).linear_predictor(means)
        scale = max(math.sqrt(np.average(misses**2, weights=weights)), 1e-3)
        scale = max(scale, misses.max() / 5) if self.own_names else 1.0
        shift = scale * (
            scipy.special.logsumexp(misses / scale, b=weights)
            - np.log(np.sum(weights * _events(rows)) + 0.1)
        )
        means = rough_fit(objective, 0, Gaussian(), logs + shift, weights)
        yield np.append(means, [math.log(scale)] * len(self.own_names))

    def terms_of(self, rows: Rows, eta: Floats, information: bool) -> RowTerms:
        logs, is_event = np.log(rows.response), _events(rows)
        log_scale = eta[1, :1].sum() if self.own_names else 0.0
        z = (logs - eta[0]) * (per_scale := np.exp(-log_scale))
        if log_scale < -20 and np.all((np.abs(z) < 50) | (is_event * rows.prior_weights == 0)):
            raise UnboundedLikelihood(
                "every event's time is fitted exactly, so the scale shrinks to zero and the "
                "likelihood has no bound. Use fewer terms, or family='exponential'.",
                rows.response[np.argmax(is_event)],
            )
        value, slope, bend = self._noise.terms(z, is_event)
        value -= is_event * (logs + log_scale)
        scores, bends = [-per_scale * slope], [-(per_scale**2) * bend] if information else []
        if self.own_names:
            scores.append(-z * slope - is_event)
            if information:
                crossed = -(bend * z + slope)
                bends += [per_scale * crossed, z * crossed]
        return RowTerms(value, np.array(scores), np.array(bends) if bends else no_information(eta))

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        return running, [Note("Some level or range of the predictors has no events.")]

    def at(self, points: Sequence[float]) -> Self:
        """One whose "survival" and "quantile" are at these times or shares."""
        other = copy.copy(self)
        other._points = points
        return other

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        columns = self._points if len(self._points) > 1 else None
        return {
            "mean": Quantity(self.link),
            "median": Quantity(self.link),
            "linear": Quantity(links.Identity()),
            "quantile": Quantity(self.link, columns),
            "survival": Quantity(self._noise.chances._mirror(), columns),
        }

    def predict(self, which: str, eta: Floats) -> Floats:
        if which == "linear":
            return eta[0]
        points = np.array([0.5] if which == "median" else self._points)[:, np.newaxis]
        with np.errstate(all="ignore"):
            if which == "mean":
                return np.exp(eta[0] + self._noise.log_mean(self.scale)[0])
            if which == "survival":
                found = self._tails((np.log(points) - eta[0]) / self.scale)[1]
            else:
                found = np.exp(eta[0] + self.scale * self._noise.chances(points))
        return found[0] if len(found) == 1 else found

    def require_mean(self) -> None:
        if self._noise.log_mean(self.scale)[0] == math.inf:
            raise InputError(
                f"a log-logistic time with a scale of {self.scale:.3g} has no finite mean. Use "
                "which='median', or gf.ratios."
            )

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        self.require_mean()
        means = weights * self.mean(eta)
        by_own = [means.sum() * self._noise.log_mean(self.scale)[1]] * len(self.own_names)
        return MeanSums(means.sum(keepdims=True), means[np.newaxis, np.newaxis], np.array([by_own]))

    def variance(self, eta: Floats) -> Floats:
        first, second = (self._noise.log_mean(k * self.scale)[0] for k in (1, 2))
        return self.mean(eta) ** 2 * np.expm1(second - 2 * first)

    def observed(self, rows: Rows) -> Floats:
        return np.where(_events(rows), rows.response, np.nan)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        """An event is likeliest at z = 0, and a censored time can be made certain."""
        z, is_event = self._standardized(rows, eta), _events(rows)
        peak = self._noise.terms(np.zeros(1), 1.0)[0]
        gaps = np.maximum(is_event * peak - self._noise.terms(z, is_event)[0], 0)
        return np.copysign(2 * gaps, np.where(is_event, z, 1.0))

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        """A censored time lies anywhere in the tail beyond it."""
        (below, above), is_event = self._tails(self._standardized(rows, eta)), _events(rows)
        return (below, above), (np.where(is_event, below, 1.0), is_event * above)

    def _standardized(self, rows: Rows, eta: Floats) -> Floats:
        return (np.log(rows.response) - eta[0]) / self.scale

    def _tails(self, z: Floats) -> Tails:
        link = self._noise.chances
        return link.inverse(z), link._mirror().inverse(-z)


def _events(rows: Rows) -> Floats:
    return np.ones(len(rows)) if rows.events is None else rows.events
