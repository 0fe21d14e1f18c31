"""From rows with absorbed factors to their optimum, without the rows that have none."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Floats, Indices, Mask
from glmfast.design.coded import RowLevels
from glmfast.errors import NothingToEstimate
from glmfast.families import Family
from glmfast.solver import separation
from glmfast.solver.absorbing.descent import descend, starts_from
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.separation import SeparatingDirection, find_separated, peel_levels
from glmfast.solver.absorbing.within import Within
from glmfast.solver.linear_programmes import UnsolvedProgramme
from glmfast.solver.newton import Descent, History, Outcome, Settings
from glmfast.solver.passes import Objective, row_terms
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.shape import estimate_shape
from glmfast.solver.solve import ShapedSolution, Solution

# Separation does not depend on the shape, so a fit with any usual one can look for it.
_USUAL_SHAPES = {"alpha": 1.0, "var_power": 1.5}


@dataclass(frozen=True, eq=False)
class Absorbed:
    """The optimum. `shaped` is of X's coefficients, and still lacks their covariance."""

    shaped: ShapedSolution
    effects: Floats  # finite, also for the levels with an edge
    # The rows that decide the fit: where they stand among the given ones, and their parts.
    order: Indices
    rows: Rows  # without columns, and with all of η for an offset
    within: Within
    # Before rows were left out that no single level separates.
    whole_order: Indices
    levels: Levels
    aliased_shifts: Floats  # as in `Within`
    edges: Floats | float = 0.0  # of each level with an infinite effect, as in `peel_levels`


class _Found(Exception):
    def __init__(self, found: SeparatingDirection, descent: Descent) -> None:
        self.found, self.coefficients = found, descent.point.coefficients


def solve_absorbed(
    rows: Rows,
    factors: Sequence[RowLevels],
    family: Family,
    settings: Settings,
    start: Floats | None = None,
) -> Absorbed:
    levels, order = Levels.sorted(factors, rows.design.n_threads)
    if rows.totals.n_rows < len(rows):
        levels, order = _only(rows.prior_weights[order] > 0, levels, order)
    edges: Floats | float = 0.0
    if separation.open_edges(family):
        left, edges = peel_levels(levels, separation.sides_of(rows.response[order], family))
        if not left.all():
            levels, order = _only(left, levels, order)
    return replace(_solve(rows, levels, order, family, settings, start), edges=edges)


def _only(chosen: Mask, levels: Levels, order: Indices) -> tuple[Levels, Indices]:
    if not len(places := np.flatnonzero(chosen)):
        raise NothingToEstimate(
            "no rows are left: the model separates all of them, as it does where every level has "
            "only zeros or only ones. Absorb coarser factors, or remove the terms that predict the "
            "response exactly."
        )
    return levels.take(places), order[places]


def _solve(
    given: Rows,
    levels: Levels,
    order: Indices,
    family: Family,
    settings: Settings,
    start: Floats | None,
    effects: Floats | None = None,
) -> Absorbed:
    rows = given.take(order)
    within = Within.of(rows.design, levels, rows.prior_weights)
    rows = replace(rows, design=within.design, levels=levels)
    known = family
    if family._shape_unknown:
        known = family._with(**{(name := str(family._shape_name)): _USUAL_SHAPES[name]})
    objective, guess = Objective(rows, known), None
    if start is not None and effects is not None:
        guess = within.from_model(start, effects)
    elif start is not None:
        slopes = within.from_model(start, np.zeros(levels.n_levels))
        guess = next(starts_from(objective, slopes))
    watch, history = _SeparationWatch(objective), History()
    try:
        solution = descend(rows, known, settings, guess, watch=watch, history=history)
    except _Found as stop:
        found, reached = stop.found, within.to_model(stop.coefficients)
    else:
        shaped = ShapedSolution(solution, family)
        if family._shape_unknown:
            shaped = estimate_shape(rows, family, settings, solution.coefficients, descend)
        return _concluded(shaped, rows, within, order, watch.is_unsettled)
    finite = _solve(given, *_only(~found.rows, levels, order), family, settings, *reached)
    finite.shaped.solution.history.follow(history)
    return _pushed_out(finite, Objective(rows, finite.shaped.family), within, order, found)


def _concluded(
    shaped: ShapedSolution, rows: Rows, within: Within, order: Indices, is_unsettled: bool
) -> Absorbed:
    solution = shaped.solution
    coefficients, effects = within.to_model(solution.coefficients)
    own = Solution(
        *(coefficients, within.basis, np.empty((0, 0)), solution.deviance, solution.pearson),
        solution.converged and within.settled and not is_unsettled,
        *(solution.history, within.aliased, NullSpace.empty(len(coefficients))),
        on_boundary=solution.on_boundary,
        separation_unsettled=is_unsettled,
    )
    eta = rows.linear_predictor(solution.coefficients)
    bare = replace(rows, design=rows.design.select(order[:0]), offset=eta, levels=None)
    return Absorbed(
        replace(shaped, solution=own),
        effects,
        order,
        bare,
        within,
        order,
        within.levels,
        within.aliased_shifts,
    )


def _pushed_out(
    finite: Absorbed,
    objective: Objective,
    within: Within,
    order: Indices,
    found: SeparatingDirection,
) -> Absorbed:
    """The fit of the other rows, moved along the direction until the separated ones are fitted."""
    rows, inner = objective.rows, finite.shaped.solution
    assert isinstance(rows, Rows)
    # What the other rows leave open, unless all rows do.
    spaces = inner.aliased, inner.separated
    columns = np.concatenate([space.columns for space in spaces])
    is_new = ~np.isin(columns, within.aliased.columns)
    directions = np.hstack([space.directions for space in spaces])[:, is_new]
    # A long push would magnify the direction's error in the other coefficients.
    direction, width = found.direction.copy(), len(within.kept)
    running = np.where(directions.any(axis=1), within.transform @ direction[:width], 0.0)
    direction[:width] = within.basis.from_model(running)
    working = within.from_model(inner.coefficients, finite.effects)
    separated = rows.take(np.flatnonzero(found.rows))
    length = separation.length_to_edge(objective, separated, working, direction)
    coefficients, effects = within.to_model(working + length * direction)
    own = replace(
        inner,
        coefficients=coefficients,
        aliased=within.aliased,
        separated=NullSpace(columns[is_new], directions),
        n_separated_rows=inner.n_separated_rows + len(separated),
    )
    return replace(
        finite,
        shaped=replace(finite.shaped, solution=own),
        effects=effects,
        whole_order=order,
        levels=within.levels,
        aliased_shifts=within.aliased_shifts,
    )


@dataclass
class _SeparationWatch:
    objective: Objective
    is_unsettled: bool = False

    def __call__(self, descent: Descent) -> None:
        rows, family = self.objective.rows, self.objective.family
        assert isinstance(rows, Rows)
        if not separation.open_edges(family):
            return
        bound = 0.0
        if descent.outcome in (Outcome.CONVERGED, Outcome.STALLED):
            # Along a separating direction no scores cancel, so none exceeds what is left in all.
            left = np.abs(descent.point.summary.score)
            squares = rows.design.weighted_squares(np.ones(len(rows)))
            left[: len(squares)] /= np.sqrt(squares / len(rows))
            bound = 10 * left.sum()
        targets = np.concatenate(
            [_suspects(part, family, descent, bound) for part in rows.chunks()]
        )
        self.is_unsettled = True
        with suppress(UnsolvedProgramme):
            if found := find_separated(rows, targets):
                raise _Found(found, descent)
            self.is_unsettled = False


def _suspects(rows: Rows, family: Family, descent: Descent, bound: float) -> NDArray[np.int8]:
    """The side of each row that is on its way to its edge, or whose score is within the bound."""
    eta, sides = (
        rows.linear_predictor(descent.point.coefficients),
        separation.sides_of(rows.response, family),
    )
    score, weights = row_terms(rows, family, eta, "score", "information")
    np.abs(score, out=score)
    # On that way, a row takes steps as long as its working residual.
    is_moving = sides * rows.times(descent.step.change) * weights > 0.1 * score
    return sides.astype(np.int8) * (is_moving | (score <= bound))
