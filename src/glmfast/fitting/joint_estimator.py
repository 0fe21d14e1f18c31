"""What the fit of a model with several predictors rests on: its likelihood."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.inputs import Inputs
from glmfast.distributions.joint import JointDistribution
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import InputError
from glmfast.fitting.clusters import cluster_ids
from glmfast.fitting.null_model import null_rows
from glmfast.fitting.options import FitOptions, with_covariance
from glmfast.fitting.sandwich import Scores
from glmfast.results.changes import watched
from glmfast.results.estimator import Estimator, Trial
from glmfast.results.parts import Parts
from glmfast.results.refitting import Refit, Refitter
from glmfast.results.training import Training
from glmfast.solver.joint_solve import SolvedProblem, solve_holding, solve_problem
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Clusters, Rows
from glmfast.solver.solve import Solution

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


def joint_scores(solved: SolvedProblem, rows: Rows) -> Scores:
    """Of all the objective's rows, which are in memory."""
    scores = solved.objective.by_row(solved.working, lambda _, terms: terms.scores)
    if rows.weights is not None:
        with np.errstate(invalid="ignore"):
            scores = np.where(rows.weights > 0, rows.weights * scores, 0.0)
    return Scores(rows.design, scores)


class JointEstimator(Estimator):
    def __init__(
        self,
        by_formula: Sequence[Rows],
        distribution: JointDistribution,
        predictors: Sequence[LinearPredictor],
        solved: SolvedProblem,
        chosen: FitOptions,
        model: Any,
        conclude: Callable[[Sequence[Inputs], Sequence[Clusters], FitOptions], Parts],
    ) -> None:
        super().__init__({"llf": -solved.solution.deviance / 2})
        self._by_formula, self._distribution, self._predictors = (
            by_formula,
            distribution,
            predictors,
        )
        self._solved, self._chosen, self._model = solved, chosen, model
        self._conclude = conclude
        self.solution, self.settings = solved.solution, chosen.settings

    @cached_property
    def llnull(self) -> float:
        """Each formula has only an intercept and its offset."""
        solution = self._solve([null_rows(rows) for rows in self._by_formula], Settings())
        return math.nan if solution is None else -solution.deviance / 2

    @cached_property
    def maxima(self) -> tuple[float, float]:
        return self.llf, self.llnull

    def log_likelihoods(self) -> Floats:
        objective = self._solved.objective
        own = objective.by_row(self._solved.working, lambda _, terms: terms.log_likelihood)
        rows = objective.rows
        return np.where(rows.prior_weights > 0, own, 0.0) * rows.variance_weights

    def influences(self) -> Iterator[Floats]:
        objective, solution = self._solved.objective, self.solution
        design, scores, *_ = joint_scores(self._solved, objective.rows)
        directions = solution.basis.to_model(solution.inverse_information)
        for direction in directions[solution.aliased.other_columns]:
            yield np.einsum("nk,kn->n", design.times(objective.table(direction).T), scores)

    def with_covariance(
        self, training: Training, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> Parts:
        chosen, ways = with_covariance(self._chosen, None, cov_type, cov_kwds), []
        if chosen.groups:
            frame = training.origin and training.origin.frame
            ways = cluster_ids(training.inputs[0], chosen.groups, frame)
        inputs = tuple(watched(own, ways) for own in training.inputs)
        return replace(
            self._conclude(inputs, ways, chosen), training=replace(training, inputs=inputs)
        )

    def refitter(self, for_score: bool = False) -> Refitter:
        return _JointRefitter(self._solved, self._by_formula, self._predictors, self.settings)

    def replicates(
        self, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        aliased, start = self.solution.aliased.columns, self.solution.coefficients
        by_formula = [
            rows.using_threads(threads or rows.design.threads) for rows in self._by_formula
        ]
        if counts is not None:
            resamples = ([rows.counted(own) for rows in by_formula] for own in counts)
        else:
            assert responses is not None
            resamples = ([replace(rows, response=own) for rows in by_formula] for own in responses)
        found = []
        for resample in resamples:
            solution = self._solve(resample, self.settings, start)
            if solution is None or len(solution.separated) or len(solution.aliased) != len(aliased):
                found.append(np.full(len(start), np.nan))
            else:
                found.append(solution.coefficients)
        return np.delete(found, aliased, axis=1)

    def trial(self, inputs: Sequence[Inputs], near: Trial | None) -> Trial | None:
        pairs = zip(self._by_formula, inputs, strict=True)
        solution = self._solve([rows.with_design(own.design) for rows, own in pairs], self.settings)
        if solution is None:
            return None
        return Trial({}, -solution.deviance / 2, solution.rank, solution.deviance)

    def fit_formulas(self, specifications: Sequence[Specification]) -> Any:
        return self._model._with_specifications(specifications).fit(**self._chosen.given)

    def _solve(
        self, by_formula: Sequence[Rows], settings: Settings, start: Floats | None = None
    ) -> Solution | None:
        """None unless it converges."""
        try:
            solution = solve_problem(
                self._distribution.problem(by_formula), settings, start
            ).solution
        except InputError:
            return None
        return solution if solution.converged else None


class _JointRefitter(Refitter):
    def __init__(
        self,
        solved: SolvedProblem,
        by_formula: Sequence[Rows],
        predictors: Sequence[LinearPredictor],
        settings: Settings,
    ) -> None:
        super().__init__(solved.solution, settings, for_score=False)
        self._solved, self._by_formula, self._predictors = solved, by_formula, predictors
        self.rivals, self.has_several_peaks = solved.rivals, not solved.problem.likelihood.concave

    def column_size(self, column: int) -> float:
        for predictor, rows in zip(self._predictors, self._by_formula, strict=True):
            for place in np.nonzero(predictor.positions == column)[1].tolist():
                return math.sqrt(np.mean(rows.design.column(place) ** 2))
        return 1.0

    def runs_off(self, column: int, side: int, refit: Refit, near: Refit, highest: float) -> bool:
        """It tries the flat directions, the way from a refit nearby, and a steeper predictor."""
        solved, flat, here = self._solved, self.solution.separated.directions, refit.coefficients
        steeper = np.zeros(len(here))
        for predictor in self._predictors:
            if column in predictor.positions:
                steeper[predictor.positions] = here[predictor.positions]
        ways = [steeper, here - near.coefficients]
        if flat.size:
            ways.append(flat @ np.linalg.lstsq(flat, here, rcond=None)[0])
        return any(
            side * way[column] * self.column_size(column) > 1
            and all(
                solved.objective.observed(solved.to_working(here + k * way), False).deviance
                < highest
                for k in (10, 1000)
            )
            for way in ways
        )

    def elsewhere(self, column: int, refit: Refit) -> Refit | None:
        if not self._solved.other_starts:
            return None
        coefficients, deviance, converged = solve_holding(
            self._solved, column, refit.coefficients, self.settings, thorough=True
        )
        is_better = converged and deviance < refit.deviance - 1e-3
        return Refit(coefficients, deviance, refit.rank, True) if is_better else None

    def _of_columns(self, columns: Indices, start: Floats) -> Refit:
        """From the usual starts, as a smaller model's peak need not be near."""
        absent = np.delete(np.arange(len(start)), columns)
        solution = solve_problem(self._solved.problem.without(absent), self.settings).solution
        return Refit(start, solution.deviance, solution.rank, solution.converged)

    def _with_held(self, column: int, start: Floats) -> Refit:
        coefficients, deviance, converged = solve_holding(
            self._solved, column, start, self.settings
        )
        return Refit(coefficients, deviance, self.solution.rank - 1, converged)
