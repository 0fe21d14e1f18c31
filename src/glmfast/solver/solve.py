"""The solver's entry: from rows and a family to the optimum, or to the reason there is none."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.errors import InputError
from glmfast.families import Family, Poisson
from glmfast.solver import newton, separation, start, warmup
from glmfast.solver.basis import Basis
from glmfast.solver.batch import solve_small
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.linear_programmes import UnsolvedProgramme
from glmfast.solver.merging import merged_rows
from glmfast.solver.newton import Descent, History, Outcome, Point, Settings
from glmfast.solver.passes import Information, Objective, has_wall, row_terms
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.search import Search
from glmfast.solver.stream import AnyRows

# A deviance that is not convex can have several minima. They are a matter of small samples, where
# trying every start is cheap.
_EVERY_START_UP_TO = 2000
# They also come from single rows that pull against the rest: those with this share of Pearson's χ².
_OUTLYING_SHARE, _OUTLIERS_SOUGHT_UP_TO = 0.05, 20_000
_ELEMENTAL_STARTS_UP_TO = 5000  # values of the design


@dataclass(frozen=True)
class Solution:
    """The optimum, with 0 for aliased coefficients and large values for separated ones."""

    coefficients: Floats
    basis: Basis
    inverse_information: Floats  # expected, in the basis, for a dispersion of 1
    deviance: float
    pearson: float
    converged: bool
    history: History
    aliased: NullSpace
    separated: NullSpace  # the directions that only separated rows can see
    n_separated_rows: int = 0
    on_boundary: bool = False
    separation_unsettled: bool = False  # neither shown nor ruled out, and so not converged
    may_be_local: bool = False  # a lower minimum may lie elsewhere
    absorbed_rank: int = 0
    lost_df: Floats | None = None  # of each coefficient, to a penalty, a constraint or a bound
    at_bounds: tuple[int, ...] = ()

    @property
    def rank(self) -> Any:
        """A whole number, unless a penalty makes it the effective degrees of freedom."""
        count = len(self.coefficients) - len(self.aliased) + self.absorbed_rank
        if self.lost_df is None:
            return count
        lost = round(float(self.lost_df.sum()), 9)
        return count - (int(lost) if lost.is_integer() else lost)

    def step_for(self, score: Floats) -> Floats:
        """information⁻¹ · score."""
        working = self.basis.contrasts_to_working(score[np.newaxis])[0]
        return self.basis.to_model(np.einsum("ij,j", self.inverse_information, working))

    def dispersion(self, scale: float | str, df_resid: float) -> float:
        """A number as it is; or the estimate from Pearson's χ² ("X2") or the deviance ("dev")."""
        if not isinstance(scale, str):
            return scale
        total = self.pearson if scale == "X2" else self.deviance
        return total / df_resid if df_resid > 0 else math.nan


@dataclass(frozen=True)
class ShapedSolution:
    """A solution, and the family with its shape filled in. The rest is of an estimated shape."""

    solution: Solution
    family: Family
    standard_error: float = math.nan
    at_limit: bool = False  # the shape lies at the end of its range
    steps: int = 0  # at all shapes that were tried; the solution's history has only the last
    log_likelihood: float = math.nan
    dispersion: float = 1.0  # at which that is highest


# `solve`, or what takes its place for other kinds of rows.
Solver = Callable[..., Solution]


def solve(
    rows: AnyRows,
    family: Family,
    settings: Settings,
    guess: Floats | None = None,
    constant: int | None = None,
    is_close: bool = False,
) -> Solution:
    """Minimize the deviance. A guess that is not valid is passed over.

    `constant` is a column that is probably the intercept. A guess that `is_close` is probably
    within the tolerance already.
    """
    objective = Objective(rows, family)
    first = constant if guess is None else guess
    if first is not None and (found := solve_small(objective, settings, first)):
        coefficients, inverse, deviance, pearson, deviances, distances = found
        basis, nothing = _full_rank(len(inverse))
        history = History(deviances, distances, len(distances) - 1)
        return Solution(
            coefficients, basis, inverse, deviance, pearson, True, history, nothing, nothing
        )
    thorough = guess is None and not family._convex and len(rows) <= _EVERY_START_UP_TO
    ends: list[Solution] = []
    for point, history in _valid_starts(objective, settings, guess, is_close):
        ends.append(_solve_from(Search(objective, settings, history), point))
        out_of_steps = history.iterations >= settings.max_iterations
        if (_best(ends).converged and not thorough) or (guess is not None and out_of_steps):
            break
    if not ends:
        raise start.no_valid_start(objective)
    if guess is not None or family._convex or not _best(ends).converged:
        return _best(ends)
    if _has_outlier(objective, _best(ends)):
        ends = _with_scattered_starts(objective, settings, ends)
    return replace(_best(ends), may_be_local=_may_be_local(objective, ends))


def _with_scattered_starts(
    objective: Objective, settings: Settings, earlier: list[Solution]
) -> list[Solution]:
    rows, family, ends = objective.rows, objective.family, list(earlier)
    assert isinstance(rows, Rows)

    def starts() -> Iterator[Floats]:
        mean, counts = start.typical_mean(objective), Poisson(family.link)
        if counts._convex and rows.response.min() >= 0:
            with suppress(InputError):
                yield solve(rows, counts, settings).coefficients
        yield from start.reweighted(rows, family, mean, start.random_emphases(len(rows)))
        # A far row can pin a slope, and a lower minimum then gives up on many of the other rows.
        if len(rows) * rows.n_columns <= _ELEMENTAL_STARTS_UP_TO and (
            _may_be_local(objective, ends, 0.15) or _has_far_row(rows, _best(ends).basis)
        ):
            emphases = start.elemental_emphases(rows.response, rows.n_columns)
            yield from start.reweighted(rows, family, mean, emphases)

    for coefficients in starts():
        if (other := _valid_point(objective, coefficients)) is not None:
            ends.append(_solve_from(Search(objective, settings, History()), other))
    return ends


def _best(ends: list[Solution]) -> Solution:
    return reduce(lambda best, other: other if _is_better(other, best) else best, ends)


def _may_be_local(objective: Objective, ends: list[Solution], share: float = 0.5) -> bool:
    """Whether another minimum comes near the best, or that leaves a share of its deviance to a row
    so far off that it pulls less and less."""
    rows, best = objective.rows, _best(ends)
    rivals = (end.deviance for end in ends if end.converged and not end.on_boundary)
    if any(best.deviance * (1 + 1e-5) + 1e-9 < rival < 2 * best.deviance for rival in rivals):
        return True
    if not isinstance(rows, Rows) or len(rows) > _OUTLIERS_SOUGHT_UP_TO:
        return False
    eta = rows.linear_predictor(best.coefficients)
    bends, shares = row_terms(rows, objective.family, eta, "information", "deviance", observed=True)
    return bool(np.any((bends < 0) & (shares > share * best.deviance)))


def _has_far_row(rows: Rows, basis: Basis) -> bool:
    """By its leverage without weights."""
    design = basis.apply(rows.design)
    inverse = shifted(factorize, design.gram(np.ones(len(rows)))).into_inverse()
    usual = design.n_columns / len(rows)
    return bool(design.quadratic_forms(inverse).max() > min(0.4 + 2 * usual, 0.9))


def _has_outlier(objective: Objective, solution: Solution) -> bool:
    rows = objective.rows
    if not isinstance(rows, Rows) or len(rows) > _OUTLIERS_SOUGHT_UP_TO:
        return False
    eta = rows.linear_predictor(solution.coefficients)
    largest = row_terms(rows, objective.family, eta, "pearson")[0].max()
    return bool(largest > _OUTLYING_SHARE * solution.pearson)


@cache
def _full_rank(width: int) -> tuple[Basis, NullSpace]:
    """Shared by the small fits of one width, to which even this would be a noticeable cost."""
    return Basis.of(width), NullSpace.empty(width)


def _valid_point(
    objective: Objective, coefficients: Floats, kind: Information | None = None
) -> Point | None:
    point = newton.evaluate(objective, coefficients, kind)
    return point if point.summary.objective < math.inf else None


def _valid_starts(
    objective: Objective, settings: Settings, guess: Floats | None, is_close: bool
) -> Iterator[tuple[Point, History]]:
    for coefficients, kind, history in _starts(objective, settings, guess, is_close):
        if (point := _valid_point(objective, coefficients, kind)) is not None:
            yield point, history


def _starts(
    objective: Objective, settings: Settings, guess: Floats | None, is_close: bool
) -> Iterator[tuple[Floats, Information | None, History]]:
    if guess is not None:
        yield guess, Information.expected if is_close else None, History()
    if isinstance(objective.rows, Rows) and (
        cells := merged_rows(objective.rows, objective.family)
    ):
        with suppress(InputError):
            merged = solve(
                cells, objective.family, replace(settings, tolerance=settings.tolerance / 10)
            )
            history = History([], merged.history.distances[:-1], merged.history.iterations)
            yield merged.coefficients, Information.expected, history
    sampled = warmup.guess_from_sample(objective, settings)
    if sampled is not None:
        history = History()
        coefficients = warmup.approach(objective, sampled, settings, history)
        # This pass is meant to be the last, so it forms the information that the covariance needs.
        yield coefficients, Information.expected if history.iterations else None, history
    for coefficients in start.candidates(objective):
        yield coefficients, None, History()


def _is_better(solution: Solution, best: Solution) -> bool:
    margin = 1e-9 * abs(best.deviance)
    if abs(solution.deviance - best.deviance) <= margin:
        return solution.converged and not best.converged
    return solution.deviance < best.deviance


def _solve_from(search: Search, point: Point) -> Solution:
    can_separate = bool(separation.open_edges(search.model.family))
    descent = search.descend(point, persistent=False)
    if descent.outcome not in (Outcome.CONVERGED, Outcome.ITERATION_LIMIT):
        with suppress(UnsolvedProgramme):  # the question comes up again at the end
            if can_separate and (separated := _solve_separated(search, descent)):
                return separated
        if not has_wall(search.model.family):
            descent = search.descend(descent.point, persistent=True)
    if may_touch_edge(search, descent):
        descent = search.follow_barrier(descent.point.coefficients)

    descent, inverse = search.covariance(descent)
    if can_separate and not separation.ruled_out(search.objective, descent, inverse.diagonal()):
        try:
            if separated := _solve_separated(search, descent):
                return separated
        except UnsolvedProgramme:
            solution = _finish(search, descent, inverse)
            return replace(solution, converged=False, separation_unsettled=True)
    return _finish(search, descent, inverse)


def may_touch_edge(search: Search, descent: Descent) -> bool:
    """Beside an edge the expected information is infinite, and any point looks converged."""
    if not has_wall(search.model.family) or descent.outcome == Outcome.ITERATION_LIMIT:
        return False
    return descent.outcome != Outcome.CONVERGED or descent.point.summary.near_exact_rows > 0


def _finish(search: Search, descent: Descent, inverse: Floats) -> Solution:
    objective, point, step = search.objective, descent.point, descent.step
    converged = descent.outcome == Outcome.CONVERGED
    on_boundary = search.on_boundary or (
        not objective.family._convex and runs_off(objective, descent)
    )
    coefficients = point.coefficients
    if converged and not on_boundary and objective.family._canonical and not objective.bounded:
        coefficients = coefficients + step.change  # the last step is free, and doubles the digits
    newton.record(search.history, objective, point, step, search.settings)
    return Solution(
        search.basis.to_model(coefficients),
        search.basis,
        inverse,
        max(point.summary.deviance, 0.0),
        point.summary.pearson,
        converged,
        search.history,
        search.aliased,
        NullSpace.empty(search.basis.n_columns),
        on_boundary=on_boundary,
    )


def runs_off(objective: Objective, descent: Descent) -> bool:
    """Whether the deviance has levelled out while some η still moves toward infinity."""
    if descent.outcome == Outcome.ITERATION_LIMIT or not len(descent.step.change):
        return False
    moving = partial(
        _still_moves, objective.family, descent.point.coefficients, descent.step.change
    )
    return bool(objective.rows.reduce(moving, max))


def _still_moves(family: Family, coefficients: Floats, change: Floats, rows: Rows) -> bool:
    eta = np.abs(rows.linear_predictor(coefficients))
    scale = eta + (np.median(eta) if family._link_power else 1.0)
    return bool(np.any((np.abs(rows.times(change)) > 1e-3 * scale) & (rows.prior_weights > 0)))


def _marks_in_basis(marks: separation.Separated, basis: Basis, rows: Rows) -> Mask:
    return marks(rows.in_basis(basis))


def _solve_separated(search: Search, descent: Descent) -> Solution | None:
    """The limit of the fit, if rows are separated: the other rows decide what stays finite.

    Raises UnsolvedProgramme if rounding leaves open whether they are.
    """
    found = separation.find_separation(search.objective, descent)
    if found is None:
        return None
    rows, basis = search.model.rows, search.basis
    rest = rows.without(partial(_marks_in_basis, found.marks, basis)).select(basis.kept)
    guess = basis.to_model(descent.point.coefficients)[basis.kept]
    finite = _solve_rest(rest, search.model.family, search.settings, guess)

    coefficients = np.zeros(basis.n_columns)
    coefficients[basis.kept] = finite.coefficients
    free = NullSpace(
        np.concatenate([finite.aliased.columns, finite.separated.columns]),
        np.hstack([finite.aliased.directions, finite.separated.directions]),
    )
    if not len(free):
        return None  # the other rows do see the direction, if barely: that of a spline's outlier
    coefficients = separation.push_out(search.model, found, basis, coefficients)
    if not _leaves_alone(Objective(rest, search.model.family), finite, coefficients[basis.kept]):
        raise UnsolvedProgramme
    finite.history.follow(search.history)
    return replace(
        finite,
        coefficients=coefficients,
        basis=finite.basis.within(basis.kept, basis.n_columns),
        aliased=search.aliased,
        separated=free.within(basis.kept, basis.n_columns),
        n_separated_rows=len(found.rows) + finite.n_separated_rows,
    )


def _leaves_alone(rest: Objective, finite: Solution, coefficients: Floats) -> bool:
    """Whether the other rows keep their fit. A long push magnifies the error of its direction."""
    if not rest.rows.totals.n_rows or finite.on_boundary:
        return True
    pushed = rest.summarize(coefficients, Information.none).deviance
    usual = finite.deviance / rest.rows.totals.n_rows
    return pushed - finite.deviance <= 1e-2 * usual + 1e-9 * (finite.deviance + 1)


def _solve_rest(rows: AnyRows, family: Family, settings: Settings, guess: Floats) -> Solution:
    if rows.totals.n_rows:
        return solve(rows, family, settings, guess)
    width = len(guess)
    everything = NullSpace(np.arange(width), np.eye(width))
    nothing = Basis.of(width, np.empty(0, np.int64))
    return Solution(
        *(np.zeros(width), nothing, np.empty((0, 0)), 0.0, 0.0, True),
        *(History(), everything, NullSpace.empty(width)),
    )
