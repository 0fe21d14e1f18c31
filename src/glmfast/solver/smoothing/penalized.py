"""The penalised deviance at given smoothing parameters, and its minimum under linear
constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.solver import newton
from glmfast.solver.cholesky import Cholesky, shifted
from glmfast.solver.newton import Descent, History, Settings
from glmfast.solver.passes import Information, Objective, PassSummary

# A constraint, whose row has a length of one, is met to within this share of the coefficients.
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class SmoothDeviance:
    """deviance + Σ S β², where constraints · β is not negative."""

    plain: Objective
    penalty: Floats  # S
    constraints: Floats

    linear = False  # a constrained step depends on where it starts

    @property
    def information_kind(self) -> Information:
        return self.plain.information_kind

    @property
    def relative(self) -> bool:
        return self.plain.relative

    def dispersion(self, summary: PassSummary) -> float:
        return self.plain.dispersion(summary)

    def summarize(
        self, coefficients: Floats, information: Information, deviance: bool = True
    ) -> PassSummary:
        summary = self.plain.summarize(coefficients, information)
        with np.errstate(all="ignore"):
            pull = self.penalty * coefficients
            summary = summary._replace(
                score=summary.score - pull, barrier=float(np.einsum("i,i", pull, coefficients))
            )
        if not self.allows(coefficients):
            summary = summary._replace(invalid_rows=summary.invalid_rows + 1)
        if summary.information is None:
            return summary
        found = SmoothInformation(
            self, coefficients, summary.information, information == Information.observed
        )
        return summary._replace(information=found)

    def allows(self, coefficients: Floats) -> bool:
        return not np.any(self.constraints @ coefficients < -self._slack(coefficients))

    def active(self, coefficients: Floats) -> Mask:
        return self.constraints @ coefficients <= self._slack(coefficients)

    def _slack(self, coefficients: Floats) -> float:
        own = np.abs(coefficients[self.constraints.any(axis=0)]).max(initial=0)
        return _SLACK * own + 1e-13 * np.abs(coefficients).max(initial=0)


@dataclass(frozen=True, eq=False)
class SmoothInformation:
    """It serves Newton's method as its own factorisation, whose steps keep to the constraints."""

    objective: SmoothDeviance
    coefficients: Floats
    gram: Floats  # X'WX
    is_observed: bool

    def diagonal(self) -> Floats:
        return self.gram.diagonal() + self.objective.penalty

    @property
    def matrix(self) -> Floats:
        return self.gram + np.diag(self.objective.penalty)

    @property
    def reliable(self) -> bool:
        """The expected information is shifted if it has to be."""
        return not self.is_observed or self._exact.smallest_pivot > 1e-14

    @cached_property
    def factor(self) -> Cholesky:
        return (
            self._exact if self._exact.smallest_pivot > 1e-14 else shifted(Cholesky.of, self.matrix)
        )

    def solve(self, vector: Floats) -> tuple[Floats, float]:
        step, decrement = self.factor.solve(vector)
        constraints = self.objective.constraints
        if not np.any(constraints @ (self.coefficients + step) < 0):
            return step, decrement
        root = self.factor.inverse_root()
        change = _least_distance(constraints @ root, -constraints @ (self.coefficients + step))
        whitened = root.T @ vector + change
        target = self.coefficients + root @ whitened
        target = _on_active(self.objective, target)
        # What is left of a curve that is held flat is rounding error, of either sign.
        target[constraints.any(axis=0) & (np.abs(target) < 1e-11 * np.abs(step).max())] = 0
        return target - self.coefficients, float(whitened @ whitened)

    @cached_property
    def _exact(self) -> Cholesky:
        return Cholesky.of(self.matrix)


def _least_distance(rows: Floats, least: Floats) -> Floats:
    """The shortest x with rows · x ≥ least, by Lawson and Hanson's way through non-negative least
    squares. That does not mind the many constraints that repeat others where a curve is flat."""
    from scipy.optimize import nnls

    lengths = np.linalg.norm(rows, axis=1)
    size = (least / lengths).max()
    stacked = np.vstack([rows.T, least / size]) / lengths
    target = np.append(np.zeros(rows.shape[1]), 1.0)
    misses = stacked @ nnls(stacked, target, maxiter=100 * len(least))[0] - target
    return misses[:-1] * (size / -misses[-1])


def _on_active(objective: SmoothDeviance, coefficients: Floats) -> Floats:
    """Exactly on the constraints that rounding has left a little broken."""
    constraints, held = objective.constraints, np.zeros(len(objective.constraints), bool)
    for _ in range(len(constraints)):
        if not (broken := ~held & (constraints @ coefficients < 0)).any():
            break
        held |= broken
        rows = constraints[held]
        coefficients = coefficients - np.linalg.lstsq(rows, rows @ coefficients, rcond=1e-10)[0]
    return coefficients


def descend(
    objective: SmoothDeviance, starts: Sequence[Floats], settings: Settings, history: History
) -> Descent | None:
    """From the first valid start, if there is one."""
    for start in starts:
        point = newton.evaluate(objective, start)
        if (
            not objective.allows(start)
            and point.summary._replace(invalid_rows=0).objective < math.inf
        ):
            point, step = newton.newton_step(objective, point)
            point = newton.evaluate(objective, start + step.change)
        if point.summary.objective < math.inf:
            return newton.minimize(objective, point, settings, history, persistent=True)
    return None


class Shrunk(NamedTuple):
    inverse: Floats  # of the information with the penalty
    lost_df: Floats  # of each coefficient: one, less its effective degrees of freedom


def shrinkage(found: SmoothInformation, coefficients: Floats) -> Shrunk:
    """The active constraints take degrees of freedom. The inverse ignores them, since a curve that
    is estimated as flat is not known to be."""
    objective, root = found.objective, found.factor.inverse_root()
    inverse = np.einsum("ik,jk->ij", root, root) if len(root) < 200 else root @ root.T
    lost = inverse.diagonal() * objective.penalty
    if (active := objective.active(coefficients)).any():
        sizes, axes = np.linalg.svd(objective.constraints[active], full_matrices=False)[1:]
        held = root @ np.linalg.qr(root.T @ axes[sizes > 1e-8 * sizes[0]].T)[0]
        lost = lost + np.einsum("ik,ik->i", held, found.gram @ held)
    return Shrunk(inverse, lost)
