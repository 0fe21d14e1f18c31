"""From the rows and strata of a conditional logit model to its estimates, and what they rest on."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.coded import RowLevels
from glmfast.design.inputs import Inputs
from glmfast.design.matrix import Design
from glmfast.errors import InputError, Note, NothingToEstimate
from glmfast.fitting.options import FitOptions, with_covariance
from glmfast.fitting.refits import with_column_held
from glmfast.fitting.sandwich import Scores
from glmfast.fitting.wald_estimates import Inferred, infer
from glmfast.results.estimator import Estimator, Trial
from glmfast.results.refitting import Refit, Refitter
from glmfast.results.training import Training
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.separation import peel_levels
from glmfast.solver.conditional import SolvedStrata, solve_conditional
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Clusters, Rows

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


@dataclass(frozen=True, eq=False)
class Stratified:
    """The given rows, and the order by strata of those that carry information."""

    given: Rows
    strata: Levels
    order: Indices
    n_dropped: int  # strata

    @classmethod
    def of(cls, rows: Rows, ids: Clusters) -> Stratified:
        strata, order = Levels.sorted([RowLevels(ids.codes, ids.count)], rows.design.n_threads)
        used = np.flatnonzero(rows.prior_weights[order] > 0)
        strata, order = strata.take(used), order[used]
        y = rows.response[order]
        left, edges = peel_levels(strata, 1.0 * (y == 1) - (y == 0))
        if not len(places := np.flatnonzero(left)):
            raise NothingToEstimate(
                "no stratum has both a case and a control, so there is nothing to estimate. Check "
                "the response and the strata."
            )
        return cls(rows, strata.take(places), order[places], int(np.count_nonzero(edges)))

    @property
    def n_strata(self) -> int:
        return int(np.count_nonzero(self.strata.counts))

    def solve(self, rows: Rows, settings: Settings, start: Floats | None = None) -> SolvedStrata:
        """`rows` are the given ones, with any design and offset."""
        solved = solve_conditional(rows.take(self.order), self.strata, settings, start)
        if solved is None:
            raise InputError("no start gives a finite likelihood. Check the size of the offsets.")
        return solved

    @cached_property
    def constant(self) -> float:
        """Of the log-likelihood: the ways to choose the cases among a row's trials."""
        if (trials := self.given.trials) is None:
            return 0.0
        rows, trials = self.given.take(self.order), trials[self.order]
        cases, gamma = np.rint(rows.response * trials), scipy.special.gammaln
        ways = gamma(trials + 1) - gamma(cases + 1) - gamma(trials - cases + 1)
        return float(np.sum(rows.observation_counts * ways))

    def infer(
        self,
        solved: SolvedStrata,
        clusters: Sequence[Clusters],
        chosen: FitOptions,
        names: Sequence[str],
    ) -> Inferred:
        """A stratum's rows depend on each other, so it is the smallest unit of a sandwich."""
        objective, choice = solved.objective, chosen.covariance
        strata = Clusters(*self.strata.factor(0))
        ways = [way.take(self.order) for way in clusters]
        if choice.kind in ("HC0", "HC1"):
            own = replace(choice, kind="cluster", corrected=choice.kind == "HC1", cluster_df=False)
            ways, chosen = [strata], replace(chosen, covariance=own, convention="r")
        elif choice.kind not in ("nonrobust", "cluster"):
            raise InputError(f"cov_type={choice.kind!r} does not apply to strata. Use 'cluster'.")
        for way in ways:
            firsts = way.codes[self.strata.starts[strata.codes]]
            if np.any(way.codes != firsts):
                raise InputError("a stratum cannot reach over several clusters. Use larger ones.")
        residuals = objective.cases - objective.expected_cases(solved.working)
        scores_of = partial(_scores, objective.rows.design, residuals)
        return infer(solved.solution, objective.rows, ways, chosen, names, scores_of, np.asarray)

    def notes(self) -> list[Note]:
        if not self.n_dropped:
            return []
        n_rows = self.given.totals.n_rows - len(self.order)
        return [
            Note(
                f"{self.n_dropped:,} of {self.n_dropped + self.n_strata:,} strata, with {n_rows:,} "
                "rows, have only cases or only controls. They carry no information, and were "
                "dropped."
            )
        ]


def _scores(design: Design, residuals: Floats, _: Rows) -> Scores:
    return Scores(design, residuals[np.newaxis])


class ConditionalEstimator(Estimator):
    def __init__(
        self,
        stratified: Stratified,
        solved: SolvedStrata,
        chosen: FitOptions,
        model: Any,
        conclude: Callable[[FitOptions], Any],
    ) -> None:
        super().__init__({"llf": stratified.constant - solved.solution.deviance / 2})
        self._stratified, self._chosen = stratified, chosen
        self._model, self._conclude = model, conclude
        self.solution, self.settings = solved.solution, chosen.settings

    @cached_property
    def llnull(self) -> float:
        """With the offset alone."""
        own = self._stratified
        rows = own.given.select(own.order[:0])
        return own.constant - own.solve(rows, self.settings).solution.deviance / 2

    @cached_property
    def maxima(self) -> tuple[float, float]:
        return self.llf, self.llnull

    def with_covariance(
        self, training: Training, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> Any:
        return self._conclude(with_covariance(self._chosen, None, cov_type, cov_kwds))

    def refitter(self, for_score: bool = False) -> Refitter:
        return _ConditionalRefitter(self._stratified, self)

    def trial(self, inputs: Sequence[Inputs], near: Trial | None) -> Trial | None:
        own = self._stratified
        solution = own.solve(own.given.with_design(inputs[0].design), self.settings).solution
        llf = own.constant - solution.deviance / 2
        return Trial({}, llf, solution.rank, -2 * llf) if solution.converged else None

    def fit_formulas(self, specifications: Sequence[Specification]) -> Any:
        return self._model._with_specification(specifications[0]).fit(**self._chosen.given)


class _ConditionalRefitter(Refitter):
    def __init__(self, stratified: Stratified, estimator: Estimator) -> None:
        super().__init__(estimator.solution, estimator.settings, for_score=False)
        self._stratified, self._rows = stratified, stratified.given

    def column_size(self, column: int) -> float:
        return math.sqrt(np.mean(self._rows.design.column(column) ** 2))

    def _of_columns(self, columns: Indices, start: Floats) -> Refit:
        return self._solve(self._rows.select(columns), columns, start)

    def _with_held(self, column: int, start: Floats) -> Refit:
        free = self.estimable[self.estimable != column]
        return self._solve(with_column_held(self._rows, column, start[column], free), free, start)

    def _solve(self, rows: Rows, free: Indices, start: Floats) -> Refit:
        solution = self._stratified.solve(rows, self.settings, start[free]).solution
        coefficients = start.copy()
        coefficients[free] = solution.coefficients
        return Refit(coefficients, solution.deviance, solution.rank, solution.converged)
