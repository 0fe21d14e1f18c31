"""The root of an estimating equation, by Newton's steps under their usual control."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from glmfast import progress
from glmfast._types import Floats
from glmfast.solver import newton
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.newton import History, Point, Settings, Step
from glmfast.solver.passes import Information, PassSummary
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution

_REMEMBERED = 6  # steps, for Anderson's extrapolation


class Balance(NamedTuple):
    """An equation X' · scores = 0 at some linear predictors, with its nuisance values renewed."""

    scores: Floats  # of each row
    total: Floats
    slopes: Floats  # about minus the total's derivative, and positive definite
    dispersion: float  # the total's variance is about this times the slopes
    nuisance: Any


class Equation(Protocol):
    def at(self, rows: Rows, eta: Floats) -> Balance | None:
        """None where the means or the nuisance values are not valid."""


@dataclass(frozen=True, eq=False)
class _Work:
    """An equation has no deviance. In its place stands the work done along a step from the anchor,
    which is positive unless the step overshoots the root by half."""

    equation: Equation
    rows: Rows
    anchor: Point | None
    latest: list[Balance]

    information_kind, linear, relative = Information.expected, False, False

    def dispersion(self, summary: PassSummary) -> float:
        return summary.pearson

    def summarize(
        self, coefficients: Floats, information: Information, deviance: bool = True
    ) -> PassSummary:
        progress.advance("passes")
        eta, none = self.rows.linear_predictor(coefficients), coefficients[:0]
        with np.errstate(all="ignore"):
            found = self.equation.at(self.rows, eta)
        if found is None:
            return PassSummary(none, None, none, math.inf, 0, 0, 0, 0, 1, 0)
        self.latest[:], rise = [found], 0.0
        if (anchor := self.anchor) is not None:
            change = coefficients - anchor.coefficients
            rise = -float((anchor.summary.score + 2 * found.total) @ change)
        return PassSummary(found.total, found.slopes, none, rise, found.dispersion, 0, 0, 0, 0, 0)


def find_root(
    equation: Equation, rows: Rows, start: Solution, settings: Settings
) -> tuple[Solution, Balance] | None:
    """From another estimate for these rows, whose basis it keeps. None if that is not valid."""
    basis, history = start.basis, History()
    work = _Work(equation, rows.in_basis(basis), None, [])
    point = newton.evaluate(work, basis.from_model(start.coefficients))
    if point.summary.objective == math.inf:
        return None
    (found,), earlier = work.latest, list[tuple[Floats, Floats]]()
    while True:
        step = newton.newton_step(work, point)[1]
        newton.record(history, work, point, step, settings)
        wanted = settings.tolerance**2 * point.summary.pearson
        converged = step.decrement <= max(wanted, newton.rounding_decrement(work, point))
        if converged or history.iterations >= settings.max_iterations:
            break
        history.iterations += 1
        earlier = [*earlier[-_REMEMBERED:], (point.coefficients, point.summary.score)]
        point = point._replace(summary=point.summary._replace(deviance=0.0))
        work = replace(work, anchor=point)
        if (better := _extrapolated(work, point, step, earlier)) is None:
            earlier = earlier[-1:]
            if (better := newton.halve_until_better(work, point, step.change)[0]) is None:
                break
        point, (found,) = better, work.latest
    history.deviances.clear()
    solution = replace(
        start,
        coefficients=basis.to_model(point.coefficients),
        inverse_information=shifted(factorize, found.slopes).into_inverse(),
        converged=bool(converged and step.reliable),
        history=history,
    )
    return solution, found


def _extrapolated(
    work: _Work, point: Point, step: Step, earlier: list[tuple[Floats, Floats]]
) -> Point | None:
    """The slopes leave out how the weights and the nuisance values move, so plain steps converge
    only linearly. Anderson's mixture of the last ones learns that. None unless it gets nearer."""
    if len(earlier) < 2:
        return None
    moves, changes = (np.diff(own, axis=0) for own in zip(*earlier, strict=True))
    answers = np.array([step.factor.solve(own)[0] for own in changes])
    sizes = np.sqrt(np.abs(np.einsum("ij,ij->i", answers, changes))) + 1e-300
    overlaps = answers @ changes.T / np.outer(sizes, sizes)
    shares = np.linalg.lstsq(overlaps, changes @ step.change / sizes, 1e-10)[0] / sizes
    change = step.change - shares @ (moves + answers)
    if not change @ point.summary.score > 0:
        return None
    trial = newton.evaluate(work, point.coefficients + change)
    if trial.summary.objective == math.inf:
        return None
    return trial if newton.newton_step(work, trial)[1].decrement < step.decrement else None
