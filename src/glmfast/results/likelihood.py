"""The null model and the log-likelihoods, under either convention. None of it reads X."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.families import Binomial, Family, Gamma, InverseGaussian
from glmfast.solver import separation
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve


@dataclass(frozen=True)
class Likelihood:
    """Computes log-likelihoods from deviances: ℓ = ℓ(saturated) − deviance / 2φ."""

    rows: Rows
    family: Family
    convention: str
    scale: float  # the dispersion of the fit's covariance

    def of_fit(self, deviance: float) -> float:
        least_squares = self.family._linear and self.family.name == "gaussian"
        if self.convention == "statsmodels" and least_squares:
            return self._at(deviance, deviance / self.rows.totals.n_observations)
        return self.of_null(deviance)

    def of_null(self, deviance: float) -> float:
        if self.convention == "statsmodels":
            return self._at(deviance, 1.0 if isinstance(self.family, Binomial) else self.scale)
        if not self.family._has_dispersion:
            return self._at(deviance, 1.0)
        totals = self.rows.totals
        return self._at(
            deviance, deviance / (totals.weight if self._weights_repeat else totals.n_observations)
        )

    @property
    def _weights_repeat(self) -> bool:
        """R's gamma and inverse Gaussian likelihoods take every weight for a frequency."""
        return self.convention == "r" and isinstance(self.family, Gamma | InverseGaussian)

    def _at(self, deviance: float, dispersion: float) -> float:
        if not dispersion > 0:
            has_density = self.family.name in ("gaussian", "gamma", "inverse_gaussian", "tweedie")
            return math.inf if dispersion == 0 and has_density else math.nan

        def saturated(chunk: Rows) -> tuple[float]:
            if chunk.weights is not None:
                chunk = chunk.take(np.flatnonzero(chunk.weights > 0))
            weights = chunk.variance_weights
            if chunk.trials is not None:
                weights = chunk.trials
            elif self._weights_repeat:
                weights = np.ones(len(chunk))
            terms = self.family._saturated_log_likelihood(chunk.response, weights, dispersion)
            return (float(np.sum(chunk.prior_weights / weights * terms)),)

        return self.rows.total(saturated)[0] - deviance / (2 * dispersion)


def null_deviance(rows: Rows, family: Family, intercept: bool) -> float:
    """Of the model with the offset alone, or with an intercept too. NaN if it has no valid mean."""
    ones = (np.broadcast_to(1.0, len(rows)),) if intercept else ()
    null = rows.with_design(Design(len(rows), ones, threads=rows.design.threads))
    if not intercept:
        deviance = Objective(null, family).summarize(np.empty(0), Information.none).objective
        return deviance if deviance < math.inf else math.nan
    if rows.totals.mean_response in separation.open_edges(family):
        return 0.0  # only a Firth fit gets here: equal responses, fitted exactly in the limit
    with np.errstate(all="ignore"):
        level = family.link(np.array([rows.totals.mean_response]))
    try:
        solution = solve(null, family, Settings(), level if rows.offset is None else None)
    except InputError:
        return math.nan
    return solution.deviance if solution.converged else math.nan


def pseudo_rsquared(
    kind: str, llf: float, llnull: float, n_observations: float, n_parameters: int
) -> float:
    """The measures that rest on the likelihood. `n_parameters` is the count that AIC uses."""
    with np.errstate(all="ignore"):
        if kind == "mcfadden":
            return float(1 - np.divide(llf, llnull))
        if kind == "mcfadden_adjusted":
            return float(1 - np.divide(llf - n_parameters, llnull))
        cox_snell = -np.expm1(2 * (llnull - llf) / n_observations)
        if kind == "cox_snell":
            return float(cox_snell)
        return float(cox_snell / -np.expm1(2 * llnull / n_observations))
