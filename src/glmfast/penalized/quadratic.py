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


class WithMatrix:
    """Solves problems that share their X'WX and their ridge.

    The free columns are projected out first, which centres the others.
    """

    def __init__(self, information: Floats, free: Mask, l2: Floats) -> None:
        self.l2, self._free, self._held = l2, free, np.flatnonzero(~free)
        cross = information[free].take(self._held, 1)
        self._inverse = shifted(Cholesky.of, information[np.ix_(free, free)]).into_inverse()
        self._slopes = np.einsum("ij,jk->ik", self._inverse, cross, order="C")
        self._matrix = _descent.complement(information, self._held, cross, self._slopes)
        self._matrix[np.diag_indices(len(self._held))] += l2[self._held]
        self._active: _descent.ActiveSet | None = None

    def step(self, problem: Subproblem, is_near: bool) -> Floats:
        """Coordinates find the signs cheaply, but crawl along correlated columns. From near the
        optimum, the signs are known."""
        free, held, pull = self._free, self._held, problem.pull
        values = problem.coefficients[held]
        rest = pull[held] - np.einsum("ij,i", self._slopes, pull[free])
        state = rest, values, problem.l1[held], problem.tolerances[held]
        sweeps = 0 if is_near else _SWEEPS
        if self._active or not _descent.sweep(self._matrix, *state, sweeps):
            self._active = self._active or _descent.ActiveSet(self._matrix)
            self._active.minimize(*state, _ROUNDS)
        change = np.empty(len(pull))
        change[held] = values - problem.coefficients[held]
        change[free] = self._inverse @ pull[free] - np.einsum("ij,j", self._slopes, change[held])
        return change
