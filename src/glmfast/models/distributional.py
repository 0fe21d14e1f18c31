"""Regression in which the dispersion has a formula of its own: the beta distribution."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design.inputs import Inputs
from glmfast.distributions.base import MeanSums, Quantity, Tails
from glmfast.distributions.joint import JointDistribution, UnboundedLikelihood
from glmfast.errors import InputError, Note
from glmfast.families import Binomial, Gaussian, links
from glmfast.families.stirling import stirling_remainder
from glmfast.fitting.arguments import with_response
from glmfast.fitting.joint import Response, weighted_rows
from glmfast.fitting.joint_model import fit_formulas
from glmfast.records.checks import Section, one_of
from glmfast.results.abilities import REGULAR, Kind, Trait
from glmfast.results.fit import Fit
from glmfast.solver.joint_problem import JointObjective, RowTerms, no_information
from glmfast.solver.joint_solve import rough_fit
from glmfast.solver.rows import Rows

_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")
# With both shapes above this, a response is within seven digits of its mean.
_MOST_SHAPE = 1e16


def distributional(
    formula: str,
    data: Any,
    family: str,
    dispersion: str = "~ 1",
    *,
    link: Any = "logit",
    offset: Any = None,
    **fit_options: Any,
) -> DistributionalFit:
    """Model the mean and the dispersion, each by its own terms.

    Parameters
    ----------
    formula, data
        Of the mean. As in `glm`, with the data in memory.
    family
        ``"beta"``, for a share strictly between 0 and 1, with the variance μ(1 − μ) / (1 + φ).
    dispersion
        The terms of log φ. φ is a *precision*: a positive coefficient means less spread.
    link
        Of the mean: ``"logit"``, ``"probit"``, ``"cloglog"``, ``"loglog"`` or ``"cauchit"``.
    offset
        Added to the mean's linear predictor: a column's name, or a value per row.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.distributional("y ~ 1", {"y": [0.2, 0.4, 0.6, 0.8]}, "beta")
    >>> fit.predict().round(6).tolist()[0], fit.params.index.tolist()
    (0.5, ['Intercept', 'dispersion_Intercept'])
    """
    options.one_of("family", family, ("beta",))
    prepare = partial(_read_shares, options.one_of("link", links._resolve(link).name, _LINKS))
    formulas = [
        (formula, {"offset": offset}),
        (with_response(formula, dispersion, "dispersion"), {}),
    ]
    return fit_formulas(DistributionalFit, prepare, formulas, data, fit_options)


def _read_shares(link: str, formulas: Sequence[Inputs]) -> Response:
    response, labels = formulas[0].response, formulas[0].labels
    y = response.values
    if y.ndim == 2:
        raise InputError("a beta response is one column. For successes and failures, use gf.glm.")
    outside = "a beta response cannot be outside 0 to 1"
    labels.refuse(response, (y < 0) | (y > 1), outside, "Divide it by its upper limit.")
    remedy = (
        "Use gf.glm with family='quasibinomial', which allows both, or move all n values inward "
        "as (y * (n - 1) + 0.5) / n."
    )
    labels.refuse(response, y * (1 - y) == 0, "a beta response cannot be exactly 0 or 1", remedy)
    rows = weighted_rows(formulas[0], y)
    if np.ptp(y[rows.prior_weights > 0]) == 0:
        raise InputError(f"{response.name!r} has only one value, so its precision is infinite.")
    note = (
        "The dispersion's coefficients are on the logarithm of the precision φ: the variance is "
        "μ(1 − μ) / (1 + φ), so a positive one means less spread."
    )
    return Response(Beta(link), rows, [Note(note)])


class Beta(JointDistribution):
    """Its shapes are a = μφ and b = (1 − μ)φ. The predictors are link(μ) and log φ."""

    name = title = "beta"
    prefixes, is_discrete = ("", "dispersion_"), False
    form_schema = Section(family=one_of("beta"), link=one_of(*_LINKS))

    def __init__(self, link: str) -> None:
        self.link = links._resolve(link)

    @property
    def form(self) -> dict[str, Any]:
        return {"family": self.name, "link": self.link.name}

    @classmethod
    def from_form(cls, form: Mapping[str, Any]) -> Beta:
        return cls(form["link"])

    @property
    def is_proportion(self) -> bool:
        return True

    def described(self) -> list[tuple[str, str]]:
        return [("Family", self.title), ("Link", self.link.name), ("Precision's link", "log")]

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        """The quasi-binomial mean, with the precision that its residuals suggest."""
        y, weights = objective.rows.response, objective.rows.prior_weights
        means = rough_fit(objective, 0, Binomial(self.link), y, weights)
        mu = self.link.inverse(objective.of_predictor(0).linear_predictor(means))
        spread = np.average((y - mu) ** 2, weights=weights)
        precision = np.average(mu * (1 - mu), weights=weights) / max(spread, 1e-30) - 1
        level = np.full(len(y), np.log(max(precision, 0.1)))
        yield np.r_[means, rough_fit(objective, 1, Gaussian(), level, weights)]
        yield np.zeros(objective.n_parameters)

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        """Through Stirling's remainders, so that nothing cancels however large φ is."""
        y, mu, phi = response, self.link.inverse(eta[0]), np.exp(eta[1])
        rest = self.link._mirror().inverse(-eta[0])  # 1 − μ, with its digits near 1
        miss = np.where(mu > 0.5, rest - (1 - y), y - mu)
        a, b = shapes = np.array([mu * phi, rest * phi])
        _refuse_exact_fit(y, shapes.min(axis=0), miss**2 * phi / (mu * rest))
        log_ratios = np.array([_log_ratio(y, mu, miss), _log_ratio(1 - y, rest, -miss)])
        log_likelihood = (shapes * log_ratios - stirling_remainder(shapes)).sum(axis=0)
        log_likelihood += stirling_remainder(phi) - np.log(y) - np.log1p(-y)
        log_likelihood += np.log(a * rest / (2 * np.pi)) / 2
        # log y − ψ(a) + log φ, and the same of 1 − y and b.
        gaps = log_ratios + 1 / (2 * shapes) - stirling_remainder(shapes, 1)
        by_mean, slope = phi * (gaps[0] - gaps[1]), self.link.inverse_deriv(eta[0])
        by_precision = (shapes * gaps).sum(axis=0) + phi * stirling_remainder(phi, 1) - 0.5
        scores = np.array([slope * by_mean, by_precision])
        if not information:
            return RowTerms(log_likelihood, scores, no_information(eta))
        # x² ψ'(x) − x, which tends to a half.
        excess, own_excess = (0.5 + x**2 * stirling_remainder(x, 2) for x in (shapes, phi))
        of_mean = (a + excess[0]) / mu**2 + (b + excess[1]) / rest**2
        weights = [
            slope**2 * of_mean - self.link.inverse_deriv2(eta[0]) * by_mean,
            slope * (excess[0] / mu - excess[1] / rest - by_mean),
            excess.sum(axis=0) - own_excess - by_precision,
        ]
        return RowTerms(log_likelihood, scores, np.array(weights))

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        positive = Quantity(links.Log())
        linear = Quantity(links.Identity())
        return {
            "mean": Quantity(self.link),
            "linear": linear,
            "dispersion": positive,
            "variance": positive,
        }

    def predict(self, which: str, eta: Floats) -> Floats:
        if which == "linear":
            return eta[0]
        if which == "variance":
            return self.variance(eta)
        return self.link.inverse(eta[0]) if which == "mean" else np.exp(eta[1])

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        jacobian = np.array([[weights * self.link.inverse_deriv(eta[0]), np.zeros(len(weights))]])
        return MeanSums(np.sum(weights * self.mean(eta), keepdims=True), jacobian, np.empty((1, 0)))

    def variance(self, eta: Floats) -> Floats:
        mu = self.mean(eta)
        return mu * (1 - mu) * scipy.special.expit(-eta[1])

    def allows(self, response: Floats) -> Mask:
        return (response > 0) & (response < 1)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        """A row's best mean solves ψ(a) − ψ(b) = logit y, and lies between y and a half."""
        y, phi = rows.response, np.exp(eta[1])
        target = scipy.special.logit(y)
        low, high = np.minimum(target, 0), np.maximum(target, 0)
        for _ in range(40):
            middle = (low + high) / 2
            a, b = phi * scipy.special.expit([middle, -middle])
            above = scipy.special.digamma(a) - scipy.special.digamma(b) > target
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        best = np.array([self.link(scipy.special.expit(middle)), eta[1]])
        gaps = np.maximum(self.log_likelihoods(rows, best) - self.log_likelihoods(rows, eta), 0)
        return np.copysign(2 * gaps, best[0] - eta[0])

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        (a, b), y = self._shapes(eta), rows.response
        tails = scipy.special.betainc(a, b, y), scipy.special.betaincc(a, b, y)
        return tails, tails

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        return np.clip(generator.beta(*self._shapes(eta)), 1e-300, 1 - 2**-53)

    def _shapes(self, eta: Floats) -> tuple[Floats, Floats]:
        mu, phi = self.mean(eta), np.exp(eta[1])
        return mu * phi, (1 - mu) * phi


def _refuse_exact_fit(y: Floats, smaller_shapes: Floats, squared_residuals: Floats) -> None:
    if (exact := (smaller_shapes > _MOST_SHAPE) & (squared_residuals < 100)).any():
        raise UnboundedLikelihood(
            "some responses are fitted exactly, so their precision and the likelihood grow without "
            "bound, as when a level in the dispersion formula has one row or one value. Merge that "
            "level with another, or use fewer terms.",
            y[exact][0],
        )


def _log_ratio(above: Floats, below: Floats, difference: Floats) -> Floats:
    """Where the two are close, their difference has more digits than their ratio."""
    return np.where(2 * above > below, np.log1p(difference / below), np.log(above / below))


class DistributionalFit(Fit):
    """The result of `distributional`. The mean's coefficients come first, then ``dispersion_…``.

    `predict` and `get_prediction` also take ``which="dispersion"``, for φ, and ``"variance"``.
    """

    _kind = Kind("distributional", "Beta regression", REGULAR | {Trait.MEAN, Trait.ORDER})
    _distribution = Beta
