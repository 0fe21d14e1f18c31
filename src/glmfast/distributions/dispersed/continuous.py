"""The Gaussian, gamma and inverse Gaussian distributions, with a dispersion φ for each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from glmfast._types import Floats, Mask
from glmfast.design.matrix import Design
from glmfast.distributions.base import Tails
from glmfast.distributions.dispersed.base import Dispersed, refuse_exact_fit
from glmfast.families import Family, Gamma, Gaussian, InverseGaussian
from glmfast.families.stirling import stirling_remainders
from glmfast.solver.joint_problem import RowTerms, no_information
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows


class _Continuous(Dispersed):
    """A row's log-likelihood is that at μ = y, less its deviance over 2φ."""

    family_type: ClassVar[type[Family]]
    parameter, is_discrete = "dispersion", False
    least_variance = 0.0  # below which a response counts as fitted exactly

    def mean_family(self) -> Family:
        return self.family_type(self.link)

    def first_dispersions(self, rows: Rows, mu: Floats) -> list[float]:
        squares = (rows.response - mu) ** 2 / self.mean_family().variance(mu)
        return [np.log(np.average(squares, weights=rows.weights) + 1e-300)]

    def information_units(self, rows: Rows) -> Sequence[float]:
        """Outside the log link, the mean's predictor has the response's units or a power."""
        if self.link.name == "log":
            return 1.0, 1.0
        y = rows.response[rows.prior_weights > 0]
        return 1 / float(np.var(self.link(y)) or 1.0), 1.0

    def small_steps(self, eta: Floats) -> Floats:
        steps = super().small_steps(eta)
        if self.link.name != "log":
            steps[0] *= np.abs(eta[0]) + (self.link.name == "identity") * np.exp(eta[1] / 2)
        return steps

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        family, precision = self.mean_family(), np.exp(-eta[1])
        rows = Rows(Design(len(response), threads=1), response)
        wanted = "score", "information", "deviance"
        score, weight, deviance = (
            precision * own
            for own in row_terms(rows, family, np.ascontiguousarray(eta[0]), *wanted, observed=True)
        )
        low, high = sorted(family._ends)
        half = np.where((eta[0] > low) & (eta[0] < high), deviance / 2, np.inf)
        variances = family._variance(response) / precision
        is_tiny = variances < 1e-24 * response**2 + self.least_variance
        refuse_exact_fit(response, is_tiny & (half < 50))
        peak, slope, bend = self._peak(response, eta[1])
        scores = np.array([score, half + slope])
        bends = np.array([weight, score, half - bend]) if information else no_information(eta)
        return RowTerms(peak - half, scores, bends)

    def _peak(self, y: Floats, log_dispersion: Floats) -> tuple[Any, Any, Any]:
        """The log-likelihood at μ = y, and its derivatives by log φ."""
        spread = np.log(2 * np.pi * self.mean_family()._variance(y))
        return -(spread + log_dispersion) / 2, -0.5, 0.0

    def variance(self, eta: Floats) -> Floats:
        return np.exp(eta[1]) * self.mean_family()._variance(self.mean(eta))

    def allows(self, response: Floats) -> Mask:
        return self.mean_family()._variance.rule.allows(response)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        scores = self.terms(rows.response, eta, False).scores
        halves = np.maximum(scores[1] - self._peak(rows.response, eta[1])[1], 0)
        return np.copysign(2 * halves, rows.response - self.mean(eta))

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        tails = self.mean_family()._tails(rows.response, self.mean(eta), np.exp(-eta[1]), 1.0)
        return tails, tails

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        return self.mean_family()._draw(generator, self.mean(eta), np.exp(-eta[1]), 1.0)


class DispersedGaussian(_Continuous):
    name, title, family_type, link_names = "gaussian", "Gaussian", Gaussian, ("identity", "log")
    parameter = "variance"
    meaning = "the variance, so a positive one means more spread"


class DispersedGamma(_Continuous):
    name = title = "gamma"
    family_type, link_names = Gamma, ("inverse", "log", "identity")
    meaning = "the dispersion φ: the variance is φμ², so a positive one means more spread"

    def _peak(self, y: Floats, log_dispersion: Floats) -> tuple[Any, Any, Any]:
        peak, slope, _ = super()._peak(y, log_dispersion)
        shape = np.exp(-log_dispersion)
        rest, first, second = stirling_remainders(shape)
        return peak - rest, slope + shape * first, -shape * (first + shape * second)


class DispersedInverseGaussian(_Continuous):
    name, title, family_type = "inverse_gaussian", "inverse Gaussian", InverseGaussian
    link_names = ("inverse_squared", "log", "inverse", "identity")
    meaning = "the dispersion φ: the variance is φμ³, so a positive one means more spread"
