"""Fits a model again with some coefficients held fixed. It reuses the design and starts nearby."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.errors import DataWarning, InputError, warn
from glmfast.joint.fit import JointFit
from glmfast.results.fit import Fit
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.firth import penalized_deviance_at
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve
from glmfast.solver.stream import AnyRows

# A deviance is off by the square of the distance from its minimum, so this gives it eight decimals.
_DEVIANCE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Refit:
    coefficients: Floats  # of the whole model
    deviance: float  # penalised in a Firth fit; infinite if no coefficients are valid
    rank: int  # of the free columns
    converged: bool


class Refitter:
    """An estimated `alpha` or `var_power` stays at its estimate."""

    def __init__(self, fit: Fit, purpose: str, for_score: bool = False) -> None:
        self.fit, self.training = fit, fit._trained(purpose)
        self.rows, self.solution = self.training.rows, self.training.solution
        self.training.check_unchanged()
        if not fit.converged:
            raise InputError(
                f"{purpose} needs a converged fit. Raise maxiter, or use Wald's method."
            )
        if fit._facts.firth and (for_score or not fit.family._canonical):
            raise InputError(
                "a Firth fit has no score test, and has a penalised likelihood only under the "
                f"canonical link. Use {'the default' if fit.family._canonical else 'Wald'} method."
            )
        warn_if_robust(fit, purpose)
        settings = self.training.settings
        tolerance = (
            settings.tolerance if for_score else max(settings.tolerance, _DEVIANCE_TOLERANCE)
        )
        self._settings = replace(
            settings, tolerance=tolerance, max_iterations=max(settings.max_iterations, 100)
        )
        self.estimable = np.flatnonzero(~fit._estimates.is_aliased)

    @cached_property
    def whole(self) -> Refit:
        solution = self.solution
        if self.fit._facts.firth:
            return self._firth(self.estimable[:0], solution.coefficients, solution.rank)
        return Refit(solution.coefficients, solution.deviance, solution.rank, True)

    def only(self, columns: Indices) -> Refit:
        """The model of these columns."""
        if len(columns) == len(self.solution.coefficients):
            return self.whole
        held = np.setdiff1d(self.estimable, columns)
        start = self._predicted(self.whole, held, np.zeros(len(held)))
        if self.fit._facts.firth:
            return self._firth(held, start, self.solution.rank - len(held))
        return self._solve(self.rows.select(columns), columns, start)

    def holding(self, column: int, value: float, near: Refit) -> Refit:
        """The model with one coefficient at a value. The aliased ones stay at zero."""
        held = np.array([column])
        start = self._predicted(near, held, np.array([value]))
        if self.fit._facts.firth:
            return self._firth(held, start, self.solution.rank - 1)
        free = self.estimable[self.estimable != column]
        rows = self.rows.mapped(partial(_as_offset, column=column, value=value, free=free))
        return self._solve(rows, free, start)

    def score_statistic(self, columns: Indices, smaller: Refit) -> float:
        """U' I⁻¹ U of the model of these columns, at the estimates of a smaller one."""
        rows = self.rows.select(columns)
        coefficients = smaller.coefficients[columns]
        basis = Basis.of(len(columns))
        if len(self.solution.basis.replaced) or not np.isin(columns, self.estimable).all():
            basis, aliased = find_rank(rows)
            coefficients = basis.from_model(aliased.fold(coefficients))
        objective = Objective(rows.in_basis(basis), self.fit.family)
        summary = objective.summarize(coefficients, Information.expected)
        if summary.objective == math.inf:
            return math.inf
        factor = factorize(summary.information)
        factor = factor if factor.reliable else shifted(factorize, summary.information)
        return factor.solve(summary.score)[1]

    def _predicted(self, near: Refit, held: Indices, values: Floats) -> Floats:
        """Where the others go as the held ones move, if the deviance is quadratic."""
        start, solution = near.coefficients.copy(), self.solution
        if len(held) and self.fit._estimates.is_regular[held].all() and not solution.on_boundary:
            covariance = self.model_covariance
            pull = shifted(factorize, covariance[np.ix_(held, held)]).solve(values - start[held])[0]
            start += np.einsum("ij,i", covariance[held], pull)
        start[held] = values
        return start

    @cached_property
    def model_covariance(self) -> Floats:
        return self.solution.basis.covariance_to_model(self.solution.inverse_information)

    def _solve(self, rows: AnyRows, free: Indices, start: Floats) -> Refit:
        family, coefficients = self.fit.family, start.copy()
        if not len(free):
            deviance = Objective(rows, family).summarize(start[free], Information.none).objective
            return Refit(coefficients, deviance, 0, True)
        try:
            # Far out along a separation, the usual starts are better than the old estimates.
            guess = None if self.solution.n_separated_rows else start[free]
            solution = solve(rows, family, self._settings, guess)
        except InputError:
            return Refit(coefficients, math.inf, len(free), True)
        coefficients[free] = solution.coefficients
        return Refit(coefficients, solution.deviance, solution.rank, solution.converged)

    def _firth(self, held: Indices, start: Floats, rank: int) -> Refit:
        """The penalty stays that of the whole model, as in Heinze and Schemper's test."""
        coefficients, deviance, converged = penalized_deviance_at(
            self.rows, self.fit.family, self._settings, self.solution.basis, start, held
        )
        return Refit(coefficients, deviance, rank, converged)


def warn_if_robust(fit: Fit | JointFit, purpose: str) -> None:
    if fit.cov_type != "nonrobust":
        warn(
            f"{purpose} rests on the model's likelihood, not on the fit's {fit.cov_type} "
            "covariance. Wald tests and intervals use that.",
            DataWarning,
        )


def _as_offset(rows: Rows, column: int, value: float, free: Indices) -> Rows:
    return rows.select(free).with_offset(rows.offset_or_zeros + value * rows.design.column(column))
