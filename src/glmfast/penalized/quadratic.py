"""A proximal Newton step: the minimum of a quadratic model of the deviance, plus the penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmfast import _descent
from glmfast._types import Floats, Mask
from glmfast.design.matrix import Design
from glmfast.solver.cholesky import Cholesky, shifted

_SWEEPS, _ROUNDS = 40, 50


@dataclass(frozen=True)
class Subproblem:
    """On the working columns. `score` is that of the deviance alone, at the coefficients."""

    coefficients: Floats
    score: Floats
    l1: Floats
    l2: Floats
    tolerances: Floats

    @property
    def pull(self) -> Floats:
        return self.score - self.l2 * self.coefficients


def violations(pull: Floats, coefficients: Floats, l1: Floats) -> Floats:
    """The steepest descent direction, which is zero at the optimum."""
    at_zero = np.sign(pull) * np.maximum(np.abs(pull) - l1, 0)
    return np.where(coefficients == 0, at_zero, pull - l1 * np.sign(coefficients))


def by_coordinates(problem: Subproblem, information: Floats, free: Mask) -> Floats:
    """The free columns are projected out first, which centres the others."""
    held, pull = np.flatnonzero(~free), problem.pull
    matrix, cross = information[held].take(held, 1), information[free].take(held, 1)
    inverse = shifted(Cholesky.of, information[np.ix_(free, free)]).into_inverse()
    slopes = np.einsum("ij,jk", inverse, cross)
    matrix = matrix - np.einsum("ij,ik->jk", cross, slopes, order="C")
    matrix[np.diag_indices(len(held))] += problem.l2[held]
    values, rest = problem.coefficients[held], pull[held] - np.einsum("ij,i", slopes, pull[free])
    l1, tolerances = problem.l1[held], problem.tolerances[held]
    for _ in range(_ROUNDS):
        if _descent.sweep(matrix, rest, values, l1, tolerances, _SWEEPS):
            break
        _jump(matrix, rest, values, l1)
    change = np.empty(len(pull))
    change[held] = values - problem.coefficients[held]
    change[free] = inverse @ pull[free] - np.einsum("ij,j", slopes, change[held])
    return change


def _jump(matrix: Floats, pull: Floats, values: Floats, l1: Floats) -> None:
    """Coordinates crawl along correlated columns. This solves for all that are not zero at once,
    and goes as far as their signs hold."""
    active = np.flatnonzero(values)
    signs, block = np.sign(values[active]), matrix[active]
    step = shifted(Cholesky.of, block.take(active, 1), 1e-11).solve(
        pull[active] - l1[active] * signs
    )[0]
    crossing = (signs * (values[active] + step) < 0) & (l1[active] > 0)
    lengths = np.divide(-values[active], step, np.ones(len(step)), where=crossing)
    step *= lengths.min(initial=1.0)
    step = np.where(crossing & (lengths == lengths.min(initial=1.0)), -values[active], step)
    values[active] += step
    pull -= np.einsum("ij,i", block, step)


def by_conjugate_gradients(
    problem: Subproblem, design: Design, weights: Floats, intercept: Mask
) -> Floats:
    """For more working columns than a matrix should be formed of. Products with X take its place.

    Each round fixes the signs, solves for the columns that may move, and sets to zero those that
    would cross it.
    """

    def curvature(vector: Floats) -> Floats:
        return design.transposed_times(weights * design.times(vector)) + problem.l2 * vector

    # The preconditioner is the diagonal that the columns would have if they were centred.
    diagonal, centres = design.weighted_squares(weights), np.zeros(len(intercept))
    if intercept.any():
        centres = np.where(
            intercept, 0.0, curvature(intercept.astype(np.float64)) / diagonal[intercept]
        )
        diagonal = np.maximum(diagonal - centres**2 * diagonal[intercept], 1e-12 * diagonal)
    diagonal = diagonal + problem.l2

    def conditioned(vector: Floats, moving: Mask) -> Floats:
        scaled = moving * (vector - centres * vector[intercept].sum()) / diagonal
        return scaled - intercept * np.sum(centres * scaled)

    values, pull, l1 = problem.coefficients, problem.pull, problem.l1
    for _ in range(_ROUNDS):
        descent = violations(pull, values, l1)
        if np.all(np.abs(descent) <= problem.tolerances):
            break
        moving = (values != 0) | (descent != 0) | (l1 == 0)
        signs = np.sign(np.where(values == 0, descent, values))
        step, residual = np.zeros(len(values)), descent.copy()
        direction = conditioned(residual, moving)
        size = first = np.sum(residual * direction)
        for _ in range(200):
            bent = moving * curvature(direction)
            length = size / np.sum(direction * bent)
            step, residual = step + length * direction, residual - length * bent
            scaled, previous = conditioned(residual, moving), size
            if (size := np.sum(residual * scaled)) < (1e-2 if l1.any() else 1e-8) * first:
                break
            direction = scaled + size / previous * direction
        for length in 0.5 ** np.arange(30):
            trial = values + length * step
            trial[(trial * signs < 0) & (l1 > 0)] = 0
            change = trial - values
            bent = curvature(change)
            if np.sum(change * (pull - bent / 2)) > np.sum(l1 * (np.abs(trial) - np.abs(values))):
                break
        else:
            break
        values, pull = trial, pull - bent
    return values - problem.coefficients
