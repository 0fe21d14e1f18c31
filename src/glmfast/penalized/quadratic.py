"""A proximal Newton step: the minimum of a quadratic model of the deviance, plus the penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmfast import _descent
from glmfast._types import Floats, Mask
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

    @property
    def violations(self) -> Floats:
        return violations(self.pull, self.coefficients, self.l1)

    @property
    def solved(self) -> bool:
        return bool(np.all(np.abs(self.violations) <= self.tolerances))


def shrink(values: Floats, thresholds: Floats) -> Floats:
    """Soft thresholding."""
    return values - np.clip(values, -thresholds, thresholds)


def violations(pull: Floats, coefficients: Floats, l1: Floats) -> Floats:
    """The steepest descent direction, which is zero at the optimum."""
    return np.where(coefficients == 0, shrink(pull, l1), pull - l1 * np.sign(coefficients))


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
