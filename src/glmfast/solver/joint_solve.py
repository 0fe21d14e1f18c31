"""The optimum of a model with several predictors, and the directions in which there is none."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.solver import newton, warmup
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import factorize
from glmfast.solver.joint_problem import JointObjective, MadePositive, Problem
from glmfast.solver.newton import Descent, History, Outcome, Settings
from glmfast.solver.passes import Information
from glmfast.solver.rank import NullSpace
from glmfast.solver.solve import Solution, solve

# The likelihood is flat along a direction whose information is this share of that of unit weights.
_FLAT = 1e-9
_SAMPLE_ROWS = 10_000
# Where a row's predictors have this variance, the likelihood of so few rows may have other peaks.
_DOUBTFUL, _FEW_ROWS = 0.1, 5000

_Starts = Callable[[JointObjective], Iterable[Floats]]


@dataclass(frozen=True, eq=False)
class SolvedProblem:
    """The solution's deviance is −2 times the log-likelihood, and its information the observed."""

    problem: Problem
    objective: JointObjective
    working: Floats  # the objective's parameters at the optimum
    solution: Solution
    rivals: Sequence[tuple[Floats, float]]  # the other starts' ends: parameters, and deviance
    doubt: float

    @cached_property
    def other_starts(self) -> list[Floats]:
        """In the working parameters, for a fit with one of them held. None if one peak is sure."""
        objective, likelihood = self.objective, self.problem.likelihood
        is_open = self.doubt > _DOUBTFUL and len(objective.rows) <= _FEW_ROWS
        if not (len(self.solution.separated) or (is_open and not likelihood.concave)):
            return []
        starts = [self.working, *likelihood.starts(objective)]
        if is_open:
            starts += [self.to_working(own) for own, _ in self.rivals]
            starts += likelihood.further_starts(objective, self.working)
        return starts

    def to_working(self, parameters: Floats) -> Floats:
        basis = self.solution.basis
        transform = basis.to_model(np.eye(basis.rank))
        return np.linalg.solve(transform[basis.kept], parameters[basis.kept])  # type: ignore[return-value]


class _Peak(NamedTuple):
    """In the working parameters."""

    coefficients: Floats
    deviance: float
    covariance: Floats  # the inverse of the observed information, where that is not flat
    flat: Floats  # a column for each direction in which the estimates run off
    converged: bool
    history: History
    doubt: float  # the variance of a row's predictors, on average
    rivals: Sequence[Descent] = ()


def solve_problem(
    problem: Problem, settings: Settings, start: Floats | None = None
) -> SolvedProblem:
    """From the model's own starts, or else from these values of its parameters."""
    objective, transform, aliased = problem.working()
    kept = aliased.other_columns
    peak: _Peak | None
    if start is None:
        peak = _highest_peak(objective, problem.likelihood.starts, settings)
    else:
        working: Any = np.linalg.solve(transform[kept], aliased.fold(start)[kept])
        peak = peak_from(objective, working, settings)
    if peak is None:
        raise InputError("start_params give no finite likelihood. Leave them out.")
    # From far away, a step can land where the likelihood is level, which looks like a separation.
    if start is not None and (peak.flat.size or not peak.converged):
        usual = _highest_peak(objective, problem.likelihood.starts, settings)
        if usual.converged and usual.deviance < peak.deviance - 1e-6:
            peak = usual
    solution = Solution(
        transform @ peak.coefficients,
        Basis.of_matrix(transform, kept),
        peak.covariance,
        peak.deviance,
        math.nan,
        peak.converged,
        peak.history,
        aliased,
        flat_directions(transform, peak.flat),
    )
    ends = [rival.point for rival in peak.rivals]
    rivals = [(transform @ end.coefficients, end.summary.deviance) for end in ends]
    return SolvedProblem(problem, objective, peak.coefficients, solution, rivals, peak.doubt)


def flat_directions(transform: Floats, working: Floats) -> NullSpace:
    """In the model's parameters."""
    flat = transform @ working
    flat[np.abs(flat) < 1e-5 * (np.abs(transform) @ np.abs(working))] = 0
    return NullSpace(np.abs(flat).argmax(axis=0) if flat.size else np.empty(0, np.int64), flat)


def solve_holding(
    solved: SolvedProblem, position: int, start: Floats, settings: Settings, thorough: bool = False
) -> tuple[Floats, float, bool]:
    """The peak with one parameter as in `start`: where, its deviance, and whether it converged.

    It is the nearest, or if `thorough` the highest that the model's other starts lead to as well.
    """
    from scipy import sparse

    basis, objective = solved.solution.basis, solved.objective
    transform = basis.to_model(np.eye(basis.rank))
    # The parameter is its own working one plus a mix of the others, so that one follows from those.
    pivot = int(np.searchsorted(basis.kept, position))
    free = np.delete(np.arange(basis.rank), pivot)
    embedding, origin = np.eye(basis.rank)[:, free], np.zeros(basis.rank)
    embedding[pivot], origin[pivot] = -transform[position, free], start[position]
    held = replace(
        objective,
        structure=objective.structure @ sparse.csr_array(embedding),
        fixed=objective.structure @ origin,
    )
    if not len(free):
        return start, held.observed(origin[:0], False).deviance, True
    peaks = list(filter(None, [peak_from(held, solved.to_working(start)[free], settings)]))
    if thorough or not (peaks and peaks[0].converged):
        others, solution = list(solved.other_starts), solved.solution
        if solution.separated.directions[position].any() and solution.coefficients[position]:
            # The same separation, only less steep.
            running = solution.separated.directions.any(axis=1)
            shares = np.where(running, start[position] / solution.coefficients[position], 1.0)
            others.append(solved.to_working(shares * solution.coefficients))
        reached = peaks[0].deviance if peaks and peaks[0].converged else math.inf
        ends = _promising(held, (own[free] for own in others), reached, 1.0)
        peaks += filter(None, (peak_from(held, end, settings) for end in ends))
    if not peaks:
        return start, math.inf, True
    peak = min(peaks, key=lambda peak: (not peak.converged, peak.deviance))
    return transform @ (origin + embedding @ peak.coefficients), peak.deviance, peak.converged


def rough_fit(
    objective: JointObjective, predictor: int, family: Family, y: Floats, weights: Floats
) -> Floats:
    """For a start: one predictor's parameters, from a few steps of a GLM."""
    own = replace(objective.of_predictor(predictor), response=y, weights=weights, frequencies=None)
    mean, (low, high) = own.totals.mean_response, family._means
    if mean > low:
        is_single = own.n_columns == 1 and own.offset is None and mean < high
        if is_single and np.all(own.design.column(0) == 1):
            return family.link(np.array([mean]))
        with suppress(InputError):
            return solve(own, family, Settings(4, 0.1)).coefficients
    return np.zeros(own.n_columns)


def _highest_peak(objective: JointObjective, starts: _Starts, settings: Settings) -> _Peak:
    """Every start is tried, on a sample if the rows are many, and the best is carried on."""
    history, width = History(), objective.n_parameters
    size = max(_SAMPLE_ROWS, len(objective.rows) // 16, 60 * objective.rows.n_columns)
    descent = None
    if len(objective.rows) >= 3 * size:
        sample = replace(objective, rows=objective.rows.sample(size))
        rough = (
            Settings(12, 0.5 * math.sqrt(width))
            if objective.likelihood.concave
            else Settings(25, 0.05)
        )
        if sample.rows.totals.n_rows and (found := _ranked(sample, starts, rough)):
            point, _, outcome = found[0][0]
            gain = objective.rows.totals.weight / sample.rows.totals.weight
            information = gain * point.summary.information if outcome == Outcome.CONVERGED else None
            error, weight = 1.5 * math.sqrt(width / size), objective.rows.totals.weight
            guess = warmup.Guess(
                point.coefficients,
                information,
                error,
                1.0,
                weight / 4,
                warmup.information_of(sample, gain),
            )
            descent = _descend(
                objective, warmup.approach(objective, guess, settings, history), settings, history
            )
    solution = descent and _finish(objective, descent, settings, history)
    # A sample may lack a class or a level, and then starts in a direction that has no way back.
    if solution is None or not solution.converged or solution.flat.size:
        if not (found := _ranked(objective, starts, settings)):
            raise InputError("no start gives a finite likelihood. Check the size of the offsets.")
        best, history = found[0]
        solution = _finish(objective, best, settings, history)
        if solution.doubt > _DOUBTFUL and len(objective.rows) <= _FEW_ROWS:
            further = objective.likelihood.further_starts(objective, solution.coefficients)
            ends = _promising(objective, further, solution.deviance, 8.0)
            found = _ranked(objective, lambda _: ends, settings, found)
            if found[0][0] is not best:
                solution = _finish(objective, found[0][0], settings, found[0][1])
        solution = solution._replace(rivals=[other for other, _ in found[1:]])
    return solution


def _promising(
    objective: JointObjective, starts: Iterable[Floats], deviance: float, margin: float
) -> list[Floats]:
    """Where a few steps from each start lead, if that is another place, and not much worse."""
    ends, seen = [], [deviance]
    for start in starts:
        if descent := _descend(objective, start, Settings(12, 0.05), History()):
            reached = descent.point.summary.deviance
            if reached < deviance + margin and min(abs(reached - other) for other in seen) > 0.005:
                ends.append(descent.point.coefficients)
                seen.append(reached)
    return ends


def peak_from(objective: JointObjective, start: Floats, settings: Settings) -> _Peak | None:
    descent = _descend(objective, start, settings, history := History())
    return descent and _finish(objective, descent, settings, history)


def _ranked(
    objective: JointObjective,
    starts: _Starts,
    settings: Settings,
    earlier: Sequence[tuple[Descent, History]] = (),
) -> list[tuple[Descent, History]]:
    """The best first. Of equal ones, that is the earliest."""
    found = list(earlier)
    for start in starts(objective):
        if descent := _descend(objective, start, settings, history := History()):
            least = found[0][0].point.summary.deviance if found else math.inf
            is_best = descent.point.summary.deviance < least - 1e-7
            found.insert(0 if is_best else len(found), (descent, history))
    return found


def _descend(
    objective: JointObjective, start: Floats, settings: Settings, history: History
) -> Descent | None:
    point = newton.evaluate(objective, start)
    if point.summary.objective == math.inf:
        return None
    while True:
        before = history.iterations
        descent = newton.minimize(objective, point, settings, history, persistent=True)
        # Damped steps go on where the information has become nearly singular.
        if descent.outcome != Outcome.ILL_CONDITIONED or history.iterations == before:
            return descent
        point = descent.point


def _finish(
    objective: JointObjective, descent: Descent, settings: Settings, history: History
) -> _Peak:
    from scipy.linalg import eigh

    point, converged = descent.point, descent.outcome == Outcome.CONVERGED
    newton.record(history, objective, point, descent.step, settings)
    summary = point.summary
    if isinstance(summary, MadePositive):
        summary = objective.observed(point.coefficients)
    factor, flat = factorize(summary.information), np.empty((objective.n_parameters, 0))
    covariance = factor.into_inverse() if factor.reliable else None
    is_small = len(objective.rows) <= _FEW_ROWS
    units = objective.unit_information.diagonal() if is_small else objective.unit_diagonal()
    if covariance is None or np.max(covariance.diagonal() * units, initial=0) > 1e-3 / _FLAT:
        reference = objective.unit_information
        spread, axes = eigh(summary.information, reference)
        curved = spread > _FLAT
        covariance = (axes[:, curved] / spread[curved]) @ axes[:, curved].T
        sizes = np.abs(axes[:, ~curved]) * np.sqrt(reference.diagonal())[:, np.newaxis]
        flat = np.where(sizes > 1e-5, axes[:, ~curved], 0.0)
        distance = summary.score @ covariance @ summary.score / objective.dispersion(summary)
        converged = spread[0] > -_FLAT and distance <= 100 * settings.tolerance**2
        flat = flat if converged else flat[:, :0]
    doubt = math.inf if flat.size or not converged else 0.0
    if is_small:
        doubt += (
            float(np.sum(covariance * objective.unit_information)) / objective.rows.totals.weight
        )
    coefficients = _not_too_far(objective, point) if flat.size else point.coefficients
    return _Peak(coefficients, summary.deviance, covariance, flat, bool(converged), history, doubt)


def _not_too_far(objective: JointObjective, point: newton.Point) -> Floats:
    """Where the information has underflowed, a step can be far longer than any limit needs."""
    sizes = np.sqrt(objective.unit_information.diagonal() / objective.rows.totals.weight)
    is_far = np.abs(point.coefficients) * sizes > 1e12
    if not is_far.any():
        return point.coefficients
    nearer = point.coefficients.copy()
    nearer[is_far] *= 1e6 / np.max(np.abs(nearer) * sizes)
    reached = objective.summarize(nearer, Information.none).deviance
    return nearer if reached <= point.summary.deviance + 1e-9 else point.coefficients
