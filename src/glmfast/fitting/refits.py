"""A GLM's refits with some coefficients held fixed. They reuse its design."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.results.refitting import Refit, Refitter
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.firth import penalized_deviance_at
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.shape import solve_without_columns
from glmfast.solver.solve import ShapedSolution, Solution, solve
from glmfast.solver.stream import AnyRows


class GLMRefitter(Refitter):
    def __init__(
        self, rows: AnyRows, family: Family, solution: Solution, settings: Settings, for_score: bool
    ) -> None:
        super().__init__(solution, settings, for_score)
        self._rows, self._family = rows, family

    def score_statistic(self, columns: Indices, smaller: Refit) -> float:
        rows = self._rows.select(columns)
        coefficients = smaller.coefficients[columns]
        basis = Basis.of(len(columns))
        if len(self.solution.basis.replaced) or not np.isin(columns, self.estimable).all():
            basis, aliased = find_rank(rows)
            coefficients = basis.from_model(aliased.fold(coefficients))
        objective = Objective(rows.in_basis(basis), self._family)
        summary = objective.summarize(coefficients, Information.expected)
        if summary.objective == math.inf:
            return math.inf
        factor = factorize(summary.information)
        factor = factor if factor.reliable else shifted(factorize, summary.information)
        return factor.solve(summary.score)[1]

    def column_size(self, column: int) -> float:
        (squares,) = self._rows.total(lambda chunk: (np.sum(chunk.design.column(column) ** 2),))
        return math.sqrt(squares / len(self._rows))

    def _of_columns(self, columns: Indices, start: Floats) -> Refit:
        return self._solve(self._rows.select(columns), columns, start)

    def _with_held(self, column: int, start: Floats) -> Refit:
        free = self.estimable[self.estimable != column]
        rows = self._rows.mapped(
            partial(with_column_held, column=column, value=start[column], free=free)
        )
        return self._solve(rows, free, start)

    def _solve(self, rows: AnyRows, free: Indices, start: Floats) -> Refit:
        coefficients = start.copy()
        # Far out along a separation, the usual starts are better than the old estimates.
        guess = None if len(self.solution.separated) else start[free]
        try:
            found = self._solve_free(rows, free, guess)
        except Unfittable:
            return Refit(coefficients, math.inf, len(free) + self.solution.absorbed_rank, True)
        coefficients[free] = found.solution.coefficients
        return self._refit(coefficients, found)

    def _solve_free(self, rows: AnyRows, free: Indices, guess: Floats | None) -> ShapedSolution:
        """Of rows that have only the `free` columns."""
        if not len(free):
            return solve_without_columns(rows, self._family, self.settings)
        return ShapedSolution(solve(rows, self._family, self.settings, guess), self._family)

    def _refit(self, coefficients: Floats, found: ShapedSolution) -> Refit:
        solution = found.solution
        return Refit(coefficients, solution.deviance, solution.rank, solution.converged)


class FirthRefitter(GLMRefitter):
    """The penalty stays that of the whole model, as in Heinze and Schemper's test."""

    criterion = "penalised deviance"

    @cached_property
    def whole(self) -> Refit:
        return self._penalized(self.estimable[:0], self.solution.coefficients)

    def _of_columns(self, columns: Indices, start: Floats) -> Refit:
        if len(self.solution.aliased):
            raise Unfittable("gf.anova of a Firth fit needs a model without aliased columns.")
        return self._penalized(np.setdiff1d(self.estimable, columns), start)

    def _with_held(self, column: int, start: Floats) -> Refit:
        return self._penalized(np.array([column]), start)

    def _penalized(self, held: Indices, start: Floats) -> Refit:
        coefficients, deviance, converged = penalized_deviance_at(
            self._rows, self._family, self.settings, self.solution.basis, start, held
        )
        return Refit(coefficients, deviance, self.solution.rank - len(held), converged)


def with_column_held(rows: Rows, column: int, value: float, free: Indices) -> Rows:
    return rows.select(free).with_offset(rows.offset_or_zeros + value * rows.design.column(column))
