"""The null model and the log-likelihoods, under either convention. None of it reads X."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.families import Binomial, Family, Gamma, InverseGaussian
from glmfast.solver import newton, separation
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective, Request, Summary
from glmfast.solver.rows import Rows, add
from glmfast.solver.solve import solve
from glmfast.solver.stream import AnyRows, Stream


@dataclass(frozen=True)
class Likelihood:
    """Computes log-likelihoods from deviances: ℓ = ℓ(saturated) − deviance / 2φ."""

    rows: AnyRows
    family: Family
    convention: str
    scale: float  # the dispersion of the fit's covariance
    _peaks: dict[float, Callable[[], Any]] = field(default_factory=dict)

    def of_fit(self, deviance: float) -> float:
        return self._at(deviance, self.dispersion(deviance, null=False))

    def of_null(self, deviance: float) -> float:
        return self._at(deviance, self.dispersion(deviance, null=True))

    def ride(self, deviance: float) -> None:
        """Have the next scan of a stream gather what the fit's likelihood needs."""
        assert isinstance(self.rows, Stream)
        for null in {False, self.convention == "statsmodels"}:
            dispersion = self.dispersion(deviance, null)
            if dispersion > 0 and dispersion not in self._peaks:
                function = partial(_saturated, self.family, self._weights_repeat, dispersion)
                self._peaks[dispersion] = self.rows.later(function, add).result

    def dispersion(self, deviance: float, null: bool) -> float:
        totals = self.rows.totals
        if self.convention == "statsmodels":
            if not null and self.family._linear and self.family.name == "gaussian":
                return deviance / totals.n_observations
            return 1.0 if isinstance(self.family, Binomial) else self.scale
        if not self.family._has_dispersion:
            return 1.0
        return deviance / (totals.weight if self._weights_repeat else totals.n_observations)

    @property
    def _weights_repeat(self) -> bool:
        """R's gamma and inverse Gaussian likelihoods take every weight for a frequency."""
        return self.convention == "r" and isinstance(self.family, Gamma | InverseGaussian)

    def _at(self, deviance: float, dispersion: float) -> float:
        if not dispersion > 0:
            has_density = self.family.name in ("gaussian", "gamma", "inverse_gaussian", "tweedie")
            return math.inf if dispersion == 0 and has_density else math.nan
        if dispersion in self._peaks:
            (peak,) = self._peaks[dispersion]()
        else:
            (peak,) = self.rows.total(
                partial(_saturated, self.family, self._weights_repeat, dispersion)
            )
        return peak - deviance / (2 * dispersion)


def _saturated(family: Family, weights_repeat: bool, dispersion: float, rows: Rows) -> tuple[float]:
    if rows.weights is not None:
        rows = rows.take(np.flatnonzero(rows.weights > 0))
    weights = rows.variance_weights
    if rows.trials is not None:
        weights = rows.trials
    elif weights_repeat:
        weights = np.ones(len(rows))
    terms = family._saturated_log_likelihood(rows.response, weights, dispersion)
    return (float(np.sum(rows.prior_weights / weights * terms)),)


def null_rows(rows: Rows, intercept: bool = True) -> Rows:
    ones = (np.broadcast_to(1.0, len(rows)),) if intercept else ()
    return rows.with_design(Design(len(rows), ones, threads=rows.design.threads))


def null_deviance(
    rows: AnyRows, family: Family, intercept: bool, level: Floats | None = None
) -> float:
    """Of the model with the offset alone, or with an intercept too. NaN if it has no valid mean.

    `level` is a guess of that intercept.
    """
    null = rows.mapped(partial(null_rows, intercept=intercept))
    if not intercept:
        deviance = Objective(null, family).summarize(np.empty(0), Information.none).objective
        return deviance if deviance < math.inf else math.nan
    if rows.totals.mean_response in separation.open_edges(family):
        return 0.0  # only a Firth fit gets here: equal responses, fitted exactly in the limit
    if not rows.has_offset:
        with np.errstate(all="ignore"):
            level = family.link(np.array([rows.totals.mean_response]))
    if level is not None:
        # So near the minimum, the fall that a step promises is exact to about twelve digits.
        summary = newton.evaluate(Objective(null, family), level).summary
        if summary.objective < math.inf and (information := summary.information[0, 0]) > 0:
            fall = float(summary.score[0] ** 2 / information)
            if fall <= 1e-8 * summary.deviance:
                return summary.deviance - fall
    try:
        solution = solve(null, family, Settings(), level)
    except InputError:
        return math.nan
    return solution.deviance if solution.converged else math.nan


def approach_null(rows: Stream, family: Family) -> Callable[[], Floats | None]:
    """Lets a step toward the null model's intercept ride on the next scan of a stream."""
    null, observed = rows.mapped(null_rows), Information.observed
    try:
        assert null.held_sample is not None
        level = solve(null.held_sample, family, Settings()).coefficients
    except InputError:
        return lambda: None
    request = Request(family, family._kernel(), level, observed, deviance=False)
    rider = null.later(request.summarize, Summary.plus)

    def stepped() -> Floats:
        with np.errstate(all="ignore"):
            return level + rider.result().score / rider.result().information[0, 0]

    return stepped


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
