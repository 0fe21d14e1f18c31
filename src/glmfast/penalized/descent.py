"""Follows the optimum from one alpha to the next, by proximal Newton steps on a working set."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices, Mask
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.penalized import quadratic
from glmfast.penalized.curvature import Curvature
from glmfast.penalized.products import by_products
from glmfast.penalized.standardized import Penalty, Standardized
from glmfast.penalized.subsets import DenseSubsets
from glmfast.solver import newton
from glmfast.solver.newton import Point, Settings
from glmfast.solver.passes import Information, Objective, PassSummary, row_terms
from glmfast.solver.solve import solve

# Up to this many columns all are in the working set, so that one X'WX serves the whole path.
_FEW_COLUMNS = 100
# The largest working set whose X'WX is formed.
_LARGEST_MATRIX = 1500
# X'WX is formed again after a step that leaves more than this share of the violation.
_STALE = 0.1
# As a share of the expected. The observed is negative where the deviance is not convex.
_LEAST_INFORMATION = 0.01
# The share of the violation that a step may leave. Precision is dear where many columns compete.
_LEFT, _LEFT_IF_CROWDED = 1e-4, 0.1
# A column whose predicted score is this share of its threshold joins a subset.
_NEAR, _MOST_SUBSETS = 0.97, 10
# Up to this l1_ratio, few columns stay at zero for long.
_NEARLY_RIDGE = 0.01


class Optimum(NamedTuple):
    coefficients: Floats
    deviance: float
    pearson: float
    converged: bool
    iterations: int


@dataclass(frozen=True, eq=False)
class _Penalized(Objective):
    """A pass without X'WX. The penalty takes the barrier's place, so step control counts it."""

    l1: Any = 0.0
    l2: Any = 0.0

    def summarize(
        self, coefficients: Floats, information: _core.Information, deviance: bool = True
    ) -> PassSummary:
        return self.with_penalty(super().summarize(coefficients, Information.none), coefficients)

    def with_penalty(self, summary: PassSummary, coefficients: Floats) -> PassSummary:
        penalty = np.sum(2 * self.l1 * np.abs(coefficients) + self.l2 * coefficients**2)
        return summary._replace(barrier=float(penalty))


class PathFollower:
    """It starts at the fit of the free columns, and keeps its place between calls of `solve`."""

    def __init__(
        self, columns: Standardized, family: Family, penalty: Penalty, settings: Settings
    ) -> None:
        self.columns, self._family, self._settings = columns, family, settings
        self._l1, self._l2 = penalty.weights(columns)
        self._penalty, rows = penalty, columns.rows
        self._penalized = self._l1 + self._l2 > 0
        free = np.flatnonzero(columns.usable & ~self._penalized)
        coefficients = np.zeros(rows.n_columns)
        if len(free):
            solution = solve(rows.select(free), family, Settings(tolerance=1e-8))
            if solution.n_separated_rows:
                raise InputError(
                    "the terms without a penalty separate the response. Penalise them too."
                )
            coefficients[free] = solution.coefficients
            free = np.delete(free, solution.aliased.columns)
        self._free = np.isin(np.arange(rows.n_columns), free)
        summary = Objective(rows, family).summarize(coefficients, Information.none)
        if summary.objective == math.inf:
            raise InputError(
                f"the {family.link.name} link needs a free intercept, to start from valid means."
            )
        self._point = Point(coefficients, summary, Information.none)
        self._least_noise = 1e-6 * _noise(summary)
        self._working: Indices = free
        self._information: Floats | None = None
        self._solver: quadratic.WithMatrix | None = None
        wide = rows.n_columns > max(_FEW_COLUMNS, rows.totals.n_rows)
        # Whether columns compete for too few rows.
        self._crowded = wide and penalty.l1_ratio > _NEARLY_RIDGE
        self._alpha = self.largest_alpha = self._largest_alpha()
        self._subsets = DenseSubsets.of(rows.design) if self._crowded else None
        self._earlier: tuple[float, Point] | None = None  # the optimum before the present one
        self._subset: tuple[Indices, PathFollower] | None = None
        self._is_subset = False

    def _largest_alpha(self) -> float:
        """The smallest that leaves all penalised coefficients at zero. As in glmnet, a ridge path
        starts where one with an l1_ratio of 0.001 would."""
        l1 = replace(self._penalty, l1_ratio=1.0).weights(self.columns)[0]
        pulls = np.abs(self._point.summary.score[self._penalized]) / l1[self._penalized]
        return float(pulls.max(initial=0.0)) / max(self._penalty.l1_ratio, 1e-3)

    def solve(self, alpha: float) -> Optimum:
        # One leap to a small alpha would let far more columns in than there are rows to tell apart.
        while self._crowded and self._alpha > 3 * max(alpha, 1e-8 * self.largest_alpha):
            self._reach(self._alpha / 2, roughly=True)
        return self._reach(alpha)

    def _reach(self, alpha: float, roughly: bool = False) -> Optimum:
        earlier, steps = (self._alpha, self._point), 0
        if self._subsets is not None and not roughly:
            steps = self._approach_in_subsets(self._subsets, alpha)
        optimum = self._descend(alpha, roughly, steps)
        self._earlier = earlier
        return optimum

    def _approach_in_subsets(self, subsets: DenseSubsets, alpha: float) -> int:
        """Solves on a copy of the likely columns, so that all of X is read about once.

        It returns the number of steps.
        """
        coefficients, score = self._predicted(alpha)
        thresholds, steps = np.where(self._penalized, alpha * self._l1, np.inf), 0
        for _ in range(_MOST_SUBSETS):
            kept = self._free | (coefficients != 0) | (self._point.coefficients != 0)
            with np.errstate(invalid="ignore", divide="ignore"):
                closeness = np.where(kept, np.inf, np.abs(score) / thresholds)
            # The last subset serves, with its X'WX, for as long as no other column is due.
            if self._subset is None or np.delete(closeness, self._subset[0]).max(initial=0) > 1:
                near = np.flatnonzero(closeness > _NEAR)
                most = max((count := int(np.count_nonzero(kept))) + 20, 2 * count)
                columns = np.sort(near[np.argsort(-closeness[near])][:most])
                if not len(columns) or self._too_wide(len(columns)):
                    break
                self._subset = columns, self._within(columns, subsets.design(columns))
            columns, part = self._subset
            part._start_from(coefficients[columns], self._point.coefficients[columns])
            optimum = part._descend(alpha, steps=steps)
            coefficients, steps = np.zeros(len(kept)), optimum.iterations
            coefficients[columns] = part._point.coefficients
            rows = part.columns.rows
            eta = rows.linear_predictor(part._point.coefficients)
            score = subsets.transposed_times(row_terms(rows, self._family, eta, "score")[0])
            score[columns] = part._point.summary.score
            summary = part._point.summary._replace(score=score)
            self._point, self._information = Point(coefficients, summary, Information.none), None
            if not optimum.converged or not np.delete(np.abs(score) > thresholds, columns).any():
                break
        return steps

    def _predicted(self, alpha: float) -> tuple[Floats, Floats]:
        """The coefficients and the score, if the path goes on as it came."""
        now, score = self._point.coefficients, self._point.summary.score
        if self._earlier is None or not 0 < self._alpha - alpha <= 2 * (
            self._earlier[0] - self._alpha
        ):
            return now, score
        earlier_alpha, earlier = self._earlier
        share = (self._alpha - alpha) / (earlier_alpha - self._alpha)
        ahead = now + share * (now - earlier.coefficients)
        ahead[self._penalized & (ahead * now <= 0)] = 0
        return ahead, score + share * (score - earlier.summary.score)

    def _within(self, columns: Indices, design: Design) -> PathFollower:
        """A follower of some columns, all of which are its working set."""
        part, spreads = copy.copy(self), self.columns.spreads[columns]
        rows = self.columns.rows.with_design(design)
        part.columns = Standardized(rows, None, spreads, columns[:0], spreads[:0])
        part._l1, part._l2 = self._l1[columns], self._l2[columns]
        part._free, part._penalized = self._free[columns], self._penalized[columns]
        part._working, part._is_subset = np.arange(len(columns)), True
        part._information = part._subset = None
        return part

    def _start_from(self, hopeful: Floats, valid: Floats) -> None:
        objective = Objective(self.columns.rows, self._family)
        self._point = newton.evaluate(objective, hopeful, Information.none)
        if self._point.summary.objective == math.inf:
            self._point = newton.evaluate(objective, valid, Information.none)

    def _descend(self, alpha: float, roughly: bool = False, steps: int = 0) -> Optimum:
        """`roughly` is content with a tenth of the first violation. `steps` have been taken."""
        limit, enough = self._settings.max_iterations, 1.0
        objective = _Penalized(
            self.columns.rows, self._family, l1=alpha * self._l1, l2=alpha * self._l2
        )
        point = self._point._replace(
            summary=objective.with_penalty(self._point.summary, self._point.coefficients)
        )
        counted, previous, fresh = self._free | self._penalized, math.inf, False
        for iteration in range(steps, limit + 1):
            coefficients, summary = point.coefficients, point.summary
            noise = max(_noise(summary), self._least_noise, 1e-300)
            tolerances = (
                self._settings.tolerance * noise * np.where(counted, self.columns.spreads, np.inf)
            )
            pull = summary.score - objective.l2 * coefficients
            excess = np.abs(quadratic.violations(pull, coefficients, objective.l1)) / tolerances
            worst = excess.max()
            if roughly and not iteration:
                enough = max(enough, 0.1 * worst)
            if worst <= enough or iteration == limit:
                break
            if not self._is_subset:
                self._screen(coefficients, excess, np.abs(pull) > 0.9 * objective.l1)
            if worst > _STALE * previous and not self._family._linear:
                self._information = None
            fresh, working = self._information is None, self._working
            left = _LEFT_IF_CROWDED if self._crowded and self._too_wide(len(working)) else _LEFT
            problem = quadratic.Subproblem(
                coefficients[working],
                summary.score[working],
                objective.l1[working],
                objective.l2[working],
                tolerances[working] * max(0.1, left * worst),
            )
            change = np.zeros(len(coefficients))
            change[working] = self._step(problem, iteration)
            better = newton.halve_until_better(objective, point, change)[0]
            if better is None:
                self._information = None
                if fresh:
                    break
                continue
            self._learn(point, better)
            point, previous = better, worst
        self._alpha, self._point, summary = alpha, point, point.summary
        coefficients = self.columns.to_model(point.coefficients)
        return Optimum(
            coefficients, max(summary.deviance, 0.0), summary.pearson, bool(worst <= 1), iteration
        )

    def _screen(self, coefficients: Floats, excess: Floats, near: Mask) -> None:
        """The worst violators join, and at most double the set. All columns are checked anyway."""
        wanted = self._free | (coefficients != 0)
        if len(coefficients) <= _FEW_COLUMNS or not self._penalty.l1_ratio:
            wanted |= self._penalized
        else:
            outside = np.flatnonzero(~wanted & (excess > 1))
            worst_first = outside[np.argsort(-excess[outside])]
            wanted[worst_first[: max(20, np.count_nonzero(wanted))]] = True
            # Without a matrix a column costs little, and one near its threshold would soon be back.
            if self._too_wide(np.count_nonzero(wanted)):
                wanted[self._working] |= near[self._working]
        if not np.isin(np.flatnonzero(wanted), self._working, kind="table").all():
            self._working, self._information = np.flatnonzero(wanted), None

    def _too_wide(self, count: int | np.integer) -> bool:
        """Whether X'WX of so many columns would cost more than products with X."""
        # A lasso keeps no more columns than there are rows. With a ridge, several times that stay;
        # but under nearly a pure ridge, conjugate gradients are quick.
        per_row = 6 if _NEARLY_RIDGE < self._penalty.l1_ratio < 1 else 2
        most = max(_FEW_COLUMNS, per_row * len(self.columns.rows))
        return bool(count > min(_LARGEST_MATRIX, most))

    def _step(self, problem: quadratic.Subproblem, iteration: int) -> Floats:
        working, family = self._working, self._family
        if self._information is None:
            rows = self.columns.rows.select(working)
            if self._too_wide(len(working)):
                eta = rows.linear_predictor(problem.coefficients)
                (weights,) = row_terms(rows, family, eta, "information")
                if not family._canonical:
                    # A row with columns of its own and next to no observed information would be
                    # sent far beyond its response, so the first steps lean on the expected.
                    (own,) = row_terms(rows, family, eta, "information", observed=True)
                    weights = np.maximum(own, max(0.5**iteration, _LEAST_INFORMATION) * weights)
                curvature = Curvature(rows.design, weights, working == self.columns.intercept)
                return by_products(problem, curvature)
            kind = Information.observed if family._convex else Information.expected
            summary = Objective(rows, family).summarize(problem.coefficients, kind, False)
            self._information, self._solver = summary.information, None
        if self._solver is None or not np.array_equal(self._solver.l2, problem.l2):
            self._solver = quadratic.WithMatrix(self._information, self._free[working], problem.l2)
        return self._solver.step(problem, self._is_subset)

    def _learn(self, old: Point, new: Point) -> None:
        """A BFGS update. Steps along a path point much the same way, so it keeps X'WX useful."""
        if self._information is None or self._family._linear or self._is_subset:
            return
        move = (new.coefficients - old.coefficients)[self._working]
        fall = (old.summary.score - new.summary.score)[self._working]
        expected = np.einsum("ij,j", self._information, move)
        actual, predicted = move @ fall, move @ expected
        if 0 < predicted / 2 < actual < 2 * predicted:
            self._solver = None
            self._information += np.outer(fall, fall / actual)
            self._information -= np.outer(expected, expected / predicted)


def _noise(summary: PassSummary) -> float:
    """The sum of the weights times the typical size of a row's score."""
    return math.sqrt(summary.weight * min(summary.pearson, max(summary.deviance, 0.0)))
