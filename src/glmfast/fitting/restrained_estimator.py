"""What a fit with smooths or bounds rests on: a penalised likelihood, within the bounds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.inputs import Inputs, Term
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.fitting.data import Conclude
from glmfast.fitting.glm_estimator import GLMEstimator
from glmfast.fitting.options import FitOptions
from glmfast.fitting.refits import GLMRefitter
from glmfast.fitting.restraints import Bounds, restraints_of
from glmfast.results.facts import Facts
from glmfast.results.refitting import Refit, Refitter
from glmfast.results.training import Training
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rows import Rows
from glmfast.solver.smoothing.penalty import Restraints
from glmfast.solver.smoothing.solve import RestrainedSolution, solve_restrained
from glmfast.solver.solve import ShapedSolution, Solution
from glmfast.solver.stream import AnyRows

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


class RestrainedModel(NamedTuple):
    bounds: Bounds
    reml: bool | None

    def solve(
        self,
        rows: AnyRows,
        family: Family,
        encoding: Any,
        chosen: FitOptions,
        start: Floats | None,
        columns: Indices | None = None,
    ) -> RestrainedSolution:
        """The rows may have only some of the encoding's columns."""
        restraints = restraints_of(encoding, self.bounds)
        restraints = restraints if columns is None else restraints.select(columns)
        scale = None if isinstance(chosen.scale, str) else chosen.scale
        if family._shape_unknown and not family._has_dispersion:
            scale = 1.0  # α has the dispersion's place
        return solve_restrained(
            rows, family, restraints, chosen.settings, start, scale, self.reml is not False
        )

    def fit(self, model: Any, chosen: FitOptions) -> Any:
        """Another model, with those of the options that concern it."""
        names = set(map(str, model.exog_names))
        bounds = {name: pair for name, pair in self.bounds.items() if name in names}
        return model.fit(
            **chosen.given, bounds=bounds, reml=self.reml if model._has_smooths else None
        )


class RestrainedEstimator(GLMEstimator):
    """Refits for a test or an interval hold λ. Those of other terms or other data choose it
    anew."""

    is_restrained = True

    def __init__(
        self,
        training: Training,
        found: RestrainedSolution,
        asked: RestrainedModel,
        chosen: FitOptions,
        facts: Facts,
        model: Any,
        conclude: Conclude,
    ) -> None:
        super().__init__(training, found.shaped, chosen, facts, model, conclude)
        self._restraints, self._asked = found.restraints, asked

    def refitter(self, for_score: bool = False) -> Refitter:
        if for_score:
            raise InputError("a fit with bounds has no score test. Use the default method.")
        return _RestrainedRefitter(
            self._rows, self._shaped.family, self.solution, self.settings, self._restraints
        )

    def solve_alike(self, rows: Rows, family: Family, guess: Floats) -> ShapedSolution:
        return solve_restrained(
            rows, family, self._restraints.widened(len(guess)), self.settings, guess
        ).shaped

    def replicates(
        self, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        return self._one_by_one(self._training.rows, counts, responses, threads)

    def fit_formulas(self, specifications: Sequence[Specification]) -> Any:
        return self._asked.fit(self._model._with_specification(specifications[0]), self._chosen)

    def fit_columns(self, terms: Sequence[Term]) -> Any:
        return self._asked.fit(self._model._with_terms(terms), self._chosen)

    def _solve(self, rows: Rows, start: Floats | None) -> ShapedSolution:
        """Of the columns that are not aliased."""
        encoding, columns = self._training.inputs[0].encoding, self.solution.aliased.other_columns
        return self._asked.solve(
            rows, self._model.family, encoding, self._chosen, start, columns
        ).shaped

    def _solve_terms(self, rows: Rows, inputs: Inputs, start: Floats | None) -> ShapedSolution:
        return self._asked.solve(
            rows, self._model.family, inputs.encoding, self._chosen, start
        ).shaped


class _RestrainedRefitter(GLMRefitter):
    """Its ranks count the columns, whether or not they are shrunk or held."""

    def __init__(
        self,
        rows: AnyRows,
        family: Family,
        solution: Solution,
        settings: Settings,
        restraints: Restraints,
    ) -> None:
        super().__init__(rows, family, solution, settings, for_score=False)
        self._restraints = restraints
        self.criterion = "penalised deviance" if restraints.roughness.fixed.any() else "deviance"

    @cached_property
    def whole(self) -> Refit:
        return self._refit(self.solution.coefficients, ShapedSolution(self.solution, self._family))

    @cached_property
    def model_covariance(self) -> Floats:
        """A coefficient on a bound gets the variance that it would have alone, as a unit."""
        solution, held = self.solution, list(self.solution.at_bounds)
        covariance = solution.basis.covariance_to_model(solution.inverse_information).copy()
        if held:
            summary = Objective(self._rows, self._family).summarize(
                solution.coefficients, Information.expected
            )
            covariance[held, held] = 1 / summary.information.diagonal()[held]
        return covariance

    def limits_of(self, column: int) -> tuple[float, float]:
        return self._restraints.lower[column], self._restraints.upper[column]

    def _predicted(self, near: Refit, held: Indices, values: Floats) -> Floats:
        start = near.coefficients.copy()
        start[held] = values
        return start

    def _with_held(self, column: int, start: Floats) -> Refit:
        restraints, value = self._restraints, start[column]
        if not restraints.lower[column] <= value <= restraints.upper[column]:
            return Refit(start, math.inf, len(self.estimable) - 1, True)
        return super()._with_held(column, start)

    def _solve_free(self, rows: AnyRows, free: Indices, guess: Floats | None) -> ShapedSolution:
        restraints = self._restraints.select(free)
        return solve_restrained(rows, self._family, restraints, self.settings, guess).shaped

    def _refit(self, coefficients: Floats, found: ShapedSolution) -> Refit:
        solution = found.solution
        deviance = solution.deviance + float(self._restraints.roughness.fixed @ coefficients**2)
        return Refit(
            coefficients, deviance, int(replace(solution, lost_df=None).rank), solution.converged
        )
