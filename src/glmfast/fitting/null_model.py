"""The model with only an intercept and the offset. None of it reads X."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.solver import newton, separation
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, Objective, PassSummary, Request
from glmfast.solver.rows import Rows
from glmfast.solver.shape import estimate_shape
from glmfast.solver.solve import ShapedSolution, solve
from glmfast.solver.stream import AnyRows, Stream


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
    except Unfittable:
        return math.nan
    return solution.deviance if solution.converged else math.nan


def approach_null(rows: Stream, family: Family) -> Callable[[], Floats | None]:
    """Adds a step toward the null model's intercept to the next scan of a stream."""
    null, observed = rows.mapped(null_rows), Information.observed
    try:
        assert null.held_sample is not None
        level = solve(null.held_sample, family, Settings()).coefficients
    except Unfittable:
        return lambda: None
    request = Request(family, family._kernel(), level, observed, deviance=False)
    job = null.later(request.summarize, PassSummary.plus)

    def stepped() -> Floats:
        with np.errstate(all="ignore"):
            return level + job.result().score / job.result().information[0, 0]

    return stepped


def null_with_own_shape(rows: AnyRows, family: Family, intercept: bool) -> ShapedSolution | None:
    """Its α or power takes up what the terms explained. None if it cannot be fitted."""
    try:
        shaped = estimate_shape(
            rows.mapped(partial(null_rows, intercept=intercept)), family, Settings()
        )
    except Unfittable:
        return None
    return shaped if shaped.solution.converged else None
