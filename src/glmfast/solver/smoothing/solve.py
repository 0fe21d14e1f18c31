"""From rows and their restraints to a solution."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.solver import newton
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.newton import Descent, History, Outcome, Settings
from glmfast.solver.nuisance import Nuisance
from glmfast.solver.passes import Information, Objective, has_wall
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.shape import estimate_shape, solve_shaped, solve_without_columns
from glmfast.solver.smoothing.bounds import solve_bounded
from glmfast.solver.smoothing.penalized import SmoothDeviance, descend, shrinkage
from glmfast.solver.smoothing.penalty import Restraints, Roughness
from glmfast.solver.smoothing.selection import Selection
from glmfast.solver.smoothing.unpenalized import solve_unpenalized
from glmfast.solver.solve import ShapedSolution, Solution
from glmfast.solver.stream import AnyRows


class RestrainedSolution(NamedTuple):
    shaped: ShapedSolution  # its inverse information has the penalty in it
    restraints: Restraints  # with every λ held
    weights: Floats  # the λ that were estimated
    free: Solution | None = None  # without the shapes and the bounds, if λ was chosen on that


def solve_restrained(
    rows: AnyRows,
    family: Family,
    restraints: Restraints,
    settings: Settings,
    guess: Floats | None = None,
    scale: float | None = 1.0,
    restricted: bool = True,
) -> RestrainedSolution:
    """λ, and with smooths a family's shape, are chosen without the constraints and the bounds.
    `scale` is None if φ is to be estimated with them."""
    solver = partial(_solve_inside, settings=settings, scale=scale, restricted=restricted)
    found, failure = None, None
    try:
        found = solver(rows, family, restraints, guess)
        if found.shaped.solution.converged:
            return found
    except Unfittable as error:
        failure = error
    for remedy in (_solve_pinned, _solve_on_edge):
        with suppress(Unfittable):
            if (better := remedy(solver, rows, family, restraints)) is not None:
                return better
    if found is None:
        assert failure is not None
        raise failure
    return found


def _solve_pinned(
    solver: Callable[..., RestrainedSolution], rows: AnyRows, family: Family, restraints: Restraints
) -> RestrainedSolution | None:
    """If neither the rows nor the penalty hold some direction, to rounding. That is how a curve
    goes on toward a far value that only another level of `by` has: its straight line is all
    but constant on its own rows. A faint penalty pins the line, and the bend that is straight on
    those rows takes its place."""
    regular, roughness = _Regular.of(rows, family, restraints), restraints.roughness
    kept, known = regular.first.basis.kept, Nuisance(rows, family, 1.0).first_family
    gram = Objective(regular.rows, known).summarize(regular.start, Information.expected).information
    own, (free, fixed) = roughness.select(kept), map(np.copy, roughness)
    matrix = gram + np.diag(own.at(own.halving_weights(gram.diagonal())).fixed)
    if not (np.isfinite(matrix).all() and matrix.diagonal().all()):
        return None
    sizes, axes = np.linalg.eigh(matrix / np.sqrt(np.outer(*[matrix.diagonal()] * 2)))
    for direction in axes.T[sizes < 1e-10]:
        for k in np.flatnonzero((np.abs(direction) > 0.1) & ~own.is_penalized)[-1:]:
            bend = kept[np.argmax(np.abs(direction) * own.is_penalized)]
            free[:, bend], fixed[bend], fixed[kept[k]] = 0, 0, 1e-8 * gram[k, k]
    if np.array_equal(fixed, roughness.fixed):
        return None
    pinned = restraints._replace(roughness=Roughness(free, fixed))
    found = solver(rows, family, pinned, None)
    return found if found.shaped.solution.converged else None


def _solve_on_edge(
    solver: Callable[..., RestrainedSolution], rows: AnyRows, family: Family, restraints: Restraints
) -> RestrainedSolution | None:
    """If the best curve takes some mean to the end of its range. Laplace's approximation fails
    there. Responses that are drawn a little toward their mean keep the optimum inside, as a barrier
    would, so λ is chosen on those. Then they are let go."""
    if not has_wall(family):
        return None
    mean = rows.totals.mean_response
    first = last = solver(rows.mapped(partial(_drawn_in, mean, 1e-2)), family, restraints, None)
    for share in 10.0 ** -np.arange(3, 10):
        drawn, guess = rows.mapped(partial(_drawn_in, mean, share)), last.shaped.solution
        last = solver(drawn, first.shaped.family, first.restraints, guess.coefficients)
    solution = last.shaped.solution
    gaps = partial(_nearest_to_ends, family._ends, solution.coefficients)
    if not (first.shaped.solution.converged and rows.reduce(gaps, min) < 1e-5):
        return None
    return first._replace(
        shaped=replace(first.shaped, solution=replace(solution, on_boundary=True))
    )


def _drawn_in(mean: float, share: float, rows: Rows) -> Rows:
    return replace(rows, response=rows.response + share * (mean - rows.response))


def _nearest_to_ends(ends: tuple[float, float], coefficients: Floats, rows: Rows) -> float:
    """The least distance of η from an end of its range, as a share of the greatest."""
    eta = rows.linear_predictor(coefficients)[rows.prior_weights > 0]
    gaps = [np.abs(eta - end) for end in ends if math.isfinite(end) and len(eta)]
    return min((float(own.min() / own.max()) for own in gaps), default=1.0)


def _solve_inside(
    rows: AnyRows,
    family: Family,
    restraints: Restraints,
    guess: Floats | None,
    settings: Settings,
    scale: float | None,
    restricted: bool,
) -> RestrainedSolution:
    roughness, chosen = restraints.roughness, None
    if len(roughness.free) or (family._shape_unknown and roughness.fixed.any()):
        chosen = _choose(rows, family, restraints, settings, guess, scale, restricted)
        restraints, solution = chosen.restraints, chosen.shaped.solution
        chosen = chosen._replace(free=solution)
        family, guess = chosen.shaped.family, solution.coefficients
        is_within = np.all((guess >= restraints.lower) & (guess <= restraints.upper))
        if is_within and np.all(restraints.shapes @ guess >= 0) and not len(solution.separated):
            return chosen
    solver = partial(_solve_columns, family, restraints, settings)
    shaped = solve_bounded(rows, restraints.lower, restraints.upper, solver, guess)
    if chosen is None:
        return RestrainedSolution(shaped, restraints, np.empty(0))
    converged = shaped.solution.converged and chosen.shaped.solution.converged
    steps = shaped.steps + chosen.shaped.solution.history.iterations
    return chosen._replace(
        shaped=replace(
            chosen.shaped, solution=replace(shaped.solution, converged=converged), steps=steps
        )
    )


@dataclass(frozen=True, eq=False)
class _Regular:
    """The rows that are not separated, in columns that they determine."""

    rows: AnyRows
    first: Solution  # of the columns without a penalty

    @classmethod
    def of(cls, rows: AnyRows, family: Family, restraints: Restraints) -> _Regular:
        known = Nuisance(rows, family, 1.0).first_family
        first = solve_unpenalized(rows, known, restraints.roughness.is_penalized)
        if first.n_separated_rows:
            rows = rows.without(partial(_is_separated, first.separated))
            if not rows.totals.n_rows:
                raise Unfittable(
                    "the straight parts of the terms separate the response in every row, so there "
                    "is no curve to estimate."
                )
        return cls(rows.in_basis(first.basis), first)

    @property
    def start(self) -> Floats:
        return self.working(self.first.coefficients)

    def working(self, coefficients: Floats) -> Floats:
        first = self.first
        return first.basis.from_model(first.separated.fold(first.aliased.fold(coefficients)))

    def concluded(self, descent: Descent, history: History, converged: bool) -> Solution:
        first, point = self.first, descent.point
        objective: SmoothDeviance = point.summary.information.objective
        # The last step is taken. Under the canonical link it hardly changes the information.
        is_canonical = objective.information_kind == Information.expected
        kind = Information.none if is_canonical else Information.expected
        last = newton.evaluate(
            objective, point.coefficients + converged * descent.step.change, kind
        )
        if last.summary.objective == math.inf:
            last = newton.evaluate(objective, point.coefficients, kind)
        inverse, lost = shrinkage(
            (point if is_canonical else last).summary.information, last.coefficients
        )
        lost_df = np.zeros(first.basis.n_columns)
        lost_df[first.basis.kept] = lost
        # The curves move the separated rows too, so those go further out.
        push = 3 * (first.coefficients - first.separated.fold(first.coefficients))
        return replace(
            first,
            coefficients=first.basis.to_model(last.coefficients) + push,
            inverse_information=inverse,
            deviance=max(last.summary.deviance, 0.0),
            pearson=last.summary.pearson,
            converged=converged,
            history=history,
            on_boundary=False,
            may_be_local=False,
            lost_df=lost_df,
        )


def _is_separated(separated: NullSpace, rows: Rows) -> Mask:
    return separated.seen_by(rows.design)


def _choose(
    rows: AnyRows,
    family: Family,
    restraints: Restraints,
    settings: Settings,
    guess: Floats | None,
    scale: float | None,
    restricted: bool,
) -> RestrainedSolution:
    regular = _Regular.of(rows, family, restraints)
    roughness = restraints.roughness.select(regular.first.basis.kept)
    selection = Selection(regular.rows, roughness, family, scale, restricted, settings)
    last, history, converged = selection.run(
        regular.start, None if guess is None else regular.working(guess)
    )
    model, nuisance = last.model, Nuisance(regular.rows, family, scale)
    solution = regular.concluded(last.descent, history, converged)
    shaped = ShapedSolution(solution, last.family, dispersion=math.exp(model.origin[-2]))
    if nuisance.has_shape:
        shape, own = model.origin[-1], slice(-1 - nuisance.has_scale, None)
        variance = inverse_of_indefinite(model.here.hessian[own, own])[-1, -1]
        if (shape - nuisance.nearest_end(shape)) ** 2 < 1e-6 * variance:
            shape = nuisance.nearest_end(shape)
        llf = -model.rest.value - solution.deviance / (2 * shaped.dispersion)
        shaped = nuisance.with_shape(replace(shaped, log_likelihood=llf), shape, variance)
    weights = np.exp(model.origin[:-2])
    return RestrainedSolution(
        shaped, restraints._replace(roughness=restraints.roughness.at(weights)), weights
    )


def _solve_columns(
    family: Family,
    restraints: Restraints,
    settings: Settings,
    rows: AnyRows,
    columns: Indices,
    guess: Floats | None,
) -> ShapedSolution:
    own = restraints.select(columns)
    if not len(columns):
        return solve_without_columns(rows, family, settings)
    if not (own.roughness.fixed.any() or len(own.shapes)):
        return solve_shaped(rows, family, settings, guess)
    if family._shape_unknown:  # of shapes without any penalty
        known = estimate_shape(rows, family, settings, guess)
        return replace(
            known,
            solution=_solve_columns(
                known.family, restraints, settings, rows, columns, guess
            ).solution,
        )
    regular, history = _Regular.of(rows, family, own), History()
    constraints = regular.first.basis.contrasts_to_working(own.shapes)
    constraints /= np.linalg.norm(constraints, axis=1, keepdims=True) + 1e-300
    penalty = own.roughness.fixed[regular.first.basis.kept]
    objective = SmoothDeviance(Objective(regular.rows, family), penalty, constraints)
    starts = [regular.start] if guess is None else [regular.working(guess), regular.start]
    if (descent := descend(objective, starts, settings, history)) is None:
        raise Unfittable(
            f"no curve of that shape gives valid means under the {family.link.name} link."
        )
    newton.record(history, objective, descent.point, descent.step, settings)
    # The projection on the constraints leaves fewer digits than a plain step does.
    converged = descent.outcome == Outcome.CONVERGED or history.distances[-1] < 1e-4
    return ShapedSolution(regular.concluded(descent, history, converged), family)
