"""What a Bayesian fit rests on: each row's likelihood under each draw."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.families import Family
from glmfast.fitting.family_model import EstimatorWithoutLikelihood
from glmfast.results.posterior import Posterior
from glmfast.solver.passes import row_terms
from glmfast.solver.posterior.density import Density
from glmfast.solver.rows import Rows

_NODES = 24


class PosteriorEstimator(EstimatorWithoutLikelihood):
    def __init__(self, density: Density, family: Family, has_intercept: bool) -> None:
        super().__init__(density.rows, family, has_intercept, None)
        self._density = density

    def drawn_log_likelihoods(self, posterior: Posterior) -> Iterator[tuple[slice, Floats]]:
        density, rows, extras = self._density, self._density.rows, posterior.draws[:, -1]
        nodes: Any = np.zeros(1)
        mixing: Any = np.ones((1, len(extras)))
        if density.extra:  # a row's peak is smooth in its logarithm, so a few values tell all
            middle, half = (np.log(extras.max()) + sign * np.log(extras.min()) for sign in (1, -1))
            points = chebyshev.chebpts1(_NODES)
            at_draws = chebyshev.chebvander((2 * np.log(extras) - middle) / half, _NODES - 1)
            mixing = np.linalg.solve(chebyshev.chebvander(points, _NODES - 1).T, at_draws.T)
            nodes = (middle + half * points) / 2
        for part, eta in posterior.linear_predictors(rows.design, rows.offset):
            own = rows.take(part)
            peaks = np.column_stack([density.row_peaks(own, node) for node in nodes]) @ mixing
            yield part, peaks - self._half_deviances(own, eta, extras)

    def _half_deviances(self, rows: Rows, eta: Floats, extras: Floats) -> Floats:
        """Over the dispersion."""
        density, y, weights = self._density, rows.response[:, np.newaxis], rows.variance_weights
        if density.extra == "alpha":
            mu, size = density.family.link.inverse(eta), 1 / extras
            halves = scipy.special.xlogy(y, y / mu) - (y + size) * np.log1p((y - mu) / (mu + size))
        else:
            flat = Rows(
                Design(eta.size, threads=rows.design.threads), np.tile(rows.response, eta.shape[1])
            )
            (deviances,) = row_terms(flat, density.family, eta.T.ravel(), "deviance")
            scales = extras if density.extra else density.known_dispersion
            halves = deviances.reshape(eta.T.shape).T / (2 * scales)
        return halves * weights[:, np.newaxis]
