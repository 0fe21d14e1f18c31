"""Newton's method on the coefficients and the levels' effects together."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.families import Family
from glmfast.solver import newton, start
from glmfast.solver.basis import Basis
from glmfast.solver.newton import Descent, History, Outcome, Point, Settings
from glmfast.solver.passes import Information, Objective, has_wall
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.search import Search
from glmfast.solver.solve import Solution, may_touch_edge, runs_off

# It is shown each end of a descent, and raises to stop there.
Watch = Callable[[Descent], None]


@dataclass(frozen=True)
class LevelSolution(Solution):
    """Its coefficients go on with the effects, and it has no matrix of their covariance."""

    objective: Any = None

    def step_for(self, score: Floats) -> Floats:
        point = newton.evaluate(self.objective, self.coefficients, Information.expected)
        return point.summary.information.solve(score)[0]


class _Search(Search):
    def recondition(self, point: Point) -> Point | None:
        """The columns are well-conditioned from the start."""
        self.rank_known = True
        return None


def descend(
    rows: Rows,
    family: Family,
    settings: Settings,
    guess: Floats | None = None,
    *,
    is_close: bool = False,
    watch: Watch = lambda _: None,
    history: History | None = None,
) -> Solution:
    """As `solve`, of rows with levels."""
    objective = Objective(rows, family)
    search = _Search(objective, settings, history or History())
    descent = search.descend(_first_point(objective, guess), persistent=False)
    if descent.outcome not in (Outcome.CONVERGED, Outcome.ITERATION_LIMIT):
        watch(descent)
        if not has_wall(family):
            descent = search.descend(descent.point, persistent=True)
    if may_touch_edge(search, descent):
        descent = search.follow_barrier(descent.point.coefficients)
    newton.record(search.history, objective, descent.point, descent.step, settings)
    factor: Any = descent.step.factor
    converged = descent.outcome == Outcome.CONVERGED and factor.settled
    on_boundary = search.on_boundary or (not family._convex and runs_off(objective, descent))
    point = search.final_point(descent, Information.none)
    watch(descent._replace(point=point))
    nothing = NullSpace.empty(rows.n_columns)
    return LevelSolution(
        coefficients=point.coefficients,
        basis=Basis.of(rows.n_columns),
        inverse_information=np.empty((0, 0)),
        deviance=max(point.summary.deviance, 0.0),
        pearson=point.summary.pearson,
        converged=converged,
        history=search.history,
        aliased=nothing,
        separated=nothing,
        on_boundary=on_boundary,
        objective=objective,
    )


def _first_point(objective: Objective, guess: Floats | None) -> Point:
    for coefficients in _starts(objective, guess):
        if (point := newton.evaluate(objective, coefficients)).summary.objective < math.inf:
            return point
    raise start.no_valid_start(objective)


def _starts(objective: Objective, guess: Floats | None) -> Iterator[Floats]:
    if guess is not None:
        yield guess
    yield from starts_from(objective, np.zeros(objective.rows.n_columns))


def starts_from(objective: Objective, given: Floats) -> Iterator[Floats]:
    """With the first factor's effects changed so that the means are about the typical one."""
    rows, family = objective.rows, objective.family
    assert isinstance(rows, Rows) and rows.levels is not None
    levels, width = rows.levels, rows.design.n_columns
    first, size = slice(width, width + levels.sizes[0]), levels.sizes[0]
    flat = given.copy()
    flat[first] += family.link(np.array([start.typical_mean(objective)]))
    eta = rows.linear_predictor(given) if rows.has_offset or given.any() else None
    if eta is not None:
        flat[first] -= levels.sums(eta)[:size] / np.maximum(levels.counts[:size], 1)
    if family.link.name == "log" and not objective.bounded:
        yield _swept(objective, flat)
    if eta is not None and objective.bounded:
        # All rows of a level are then at least as far from the edge as the typical mean is.
        extreme = np.minimum if math.isfinite(objective.interval[0]) else np.maximum
        filled = np.flatnonzero(levels.counts[:size])
        inside = given.copy()
        inside[first] += family.link(np.array([start.typical_mean(objective)]))
        inside[width + filled] -= extreme.reduceat(eta, levels.starts[filled])
        yield inside
    yield flat


def _swept(objective: Objective, coefficients: Floats) -> Floats:
    """Under the log link, a factor's effects have a closed form given the others."""
    rows, coefficients = objective.rows, coefficients.copy()
    assert isinstance(rows, Rows) and rows.levels is not None
    width = rows.design.n_columns
    for span in reversed(rows.levels.spans):
        summary = objective.summarize(coefficients, Information.expected, deviance=False)
        score, weights = (
            own[width:][span] for own in (summary.score, summary.information.diagonal())
        )
        with np.errstate(all="ignore"):
            ratios = np.where(weights > 0, 1 + score / weights, 1.0)
            coefficients[width:][span] += np.log(np.where(ratios > 0, ratios, 0.1))
    return coefficients
