"""The Conway–Maxwell–Poisson distribution, by its mean, after Huang (2017)."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from glmfast import _core
from glmfast._types import Floats
from glmfast.distributions.base import Tails
from glmfast.distributions.dispersed.base import DispersedCounts, refuse_exact_fit
from glmfast.runtime import threads_for
from glmfast.solver.joint_problem import RowTerms, no_information
from glmfast.solver.rows import Rows

LARGEST_COUNT = 1_000_000


class ConwayMaxwell(DispersedCounts):
    """The chance of y is in proportion to λ^y / (y!)^ν, with the λ that gives the mean μ."""

    name, title, parameter = "conway_maxwell", "Conway-Maxwell-Poisson", "dispersion"
    meaning = (
        "the dispersion 1 / ν: the variance is about μ / ν, so a positive one means more spread, "
        "and zero throughout is the Poisson"
    )
    limits = (
        "There the counts are as steady as counts can be, or else at least as spread as geometric "
        "ones, which family='negative_binomial' suits."
    )

    def first_dispersions(self, rows: Rows, mu: Floats) -> list[float]:
        ratio = np.average((rows.response - mu) ** 2 / mu, weights=rows.weights)
        return [float(np.log(ratio + 1e-3))]

    def terms(self, response: Floats, eta: Floats, information: bool) -> RowTerms:
        found = _summed(response, eta)
        refuse_exact_fit(response, (response > 0) & (found[0] > -1e-7))
        return RowTerms(found[0], found[1:3], found[3:6] if information else no_information(eta))

    def log_likelihoods(self, rows: Rows, eta: Floats) -> Floats:
        """Here a count may be certain, as it is under its own best predictor."""
        return _summed(rows.response, self.stacked(eta))[0]

    def variance(self, eta: Floats) -> Floats:
        return _summed(np.zeros(eta.shape[1]), eta)[6]

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        found = _summed(rows.response, eta)
        own, (below, above) = np.exp(found[0]), found[7:]
        return (below, own + above), (below + own, above)

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        shares = generator.random(len(rows))
        return _core.conway_maxwell_quantiles(shares, eta, threads_for(100 * eta.size))[0]


def _summed(y: Floats, eta: Floats) -> Floats:
    return _core.conway_maxwell_terms(y, eta, threads_for(100 * eta.size))
