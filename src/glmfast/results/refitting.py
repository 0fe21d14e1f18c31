"""Fits a model again with some coefficients held fixed, from a start near the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.newton import Settings
from glmfast.solver.solve import Solution

# A deviance is off by the square of the distance from its minimum, so this gives it eight decimals.
_DEVIANCE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Refit:
    coefficients: Floats  # of the whole model
    deviance: float  # the criterion, up to a constant; infinite if no coefficients are valid
    rank: int  # of the free columns
    converged: bool


class Refitter:
    criterion, has_several_peaks = "deviance", False
    rivals: Sequence[tuple[Floats, float]] = ()  # other peaks: their coefficients and deviances

    def __init__(self, solution: Solution, settings: Settings, for_score: bool) -> None:
        self.solution = solution
        tolerance = (
            settings.tolerance if for_score else max(settings.tolerance, _DEVIANCE_TOLERANCE)
        )
        self.settings = replace(
            settings, tolerance=tolerance, max_iterations=max(settings.max_iterations, 100)
        )
        self.estimable = solution.aliased.other_columns

    @cached_property
    def whole(self) -> Refit:
        return Refit(self.solution.coefficients, self.solution.deviance, self.solution.rank, True)

    @cached_property
    def model_covariance(self) -> Floats:
        return self.solution.basis.covariance_to_model(self.solution.inverse_information)

    def only(self, columns: Indices) -> Refit:
        """The model of these columns. An aliased one among them may now have an estimate."""
        if len(columns) == len(self.solution.coefficients):
            return self.whole
        held = np.setdiff1d(self.estimable, columns)
        return self._of_columns(columns, self._predicted(self.whole, held, np.zeros(len(held))))

    def holding(self, column: int, value: float, near: Refit, predicting: bool = True) -> Refit:
        """The model with one coefficient at a value. The aliased ones stay at zero.

        The others start where they are predicted to go, or else where they are.
        """
        start = near.coefficients.copy()
        if predicting:
            start = self._predicted(near, np.array([column]), np.array([value]))
        start[column] = value
        return self._with_held(column, start)

    def runs_off(self, column: int, side: int, refit: Refit, near: Refit, highest: float) -> bool:
        """Whether a coefficient is seen to reach that infinity from a refit, with a deviance below
        `highest`. Only where refits that far out would fail is it worth a look."""
        return False

    def limits_of(self, column: int) -> tuple[float, float]:
        """The bounds that a coefficient was given."""
        return -np.inf, np.inf

    def elsewhere(self, column: int, refit: Refit) -> Refit | None:
        """A better fit with that coefficient held, at another peak. Most models have none."""
        return None

    def score_statistic(self, columns: Indices, smaller: Refit) -> float:
        """U' I⁻¹ U of the model of these columns, at the estimates of a smaller one."""
        raise NotImplementedError

    def column_size(self, column: int) -> float:
        """The root mean square of what a coefficient multiplies."""
        raise NotImplementedError

    def _of_columns(self, columns: Indices, start: Floats) -> Refit:
        raise NotImplementedError

    def _with_held(self, column: int, start: Floats) -> Refit:
        raise NotImplementedError

    def _predicted(self, near: Refit, held: Indices, values: Floats) -> Floats:
        """Where the others go as the held ones move, if the deviance is quadratic."""
        start, solution = near.coefficients.copy(), self.solution
        if len(held) and not (solution.separated.directions[held].any() or solution.on_boundary):
            covariance = self.model_covariance
            pull = shifted(factorize, covariance[np.ix_(held, held)]).solve(values - start[held])[0]
            start += np.einsum("ij,i", covariance[held], pull)
        start[held] = values
        return start
