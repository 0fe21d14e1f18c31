"""Minus the marginal log-likelihood and its gradient, by Laplace's approximation or quadrature."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.solver.mixed.blocks import BlockPattern
from glmfast.solver.mixed.modes import ModeInformation, ModeSystem, PenalizedDeviance, find_modes
from glmfast.solver.mixed.quadrature import Averages, integrate
from glmfast.solver.mixed.structure import Blocks, ByLevel, summed_outer, times_small
from glmfast.solver.newton import Descent
from glmfast.solver.nuisance import SHAPE_STEP, Nuisance, Spread
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.smoothing.penalty import Roughness
from glmfast.solver.weight_slopes import weight_slopes

# Added to τ², so that a straight line has a finite λ.
_LEAST_FREEDOM = 1e-12


class Evaluation(NamedTuple):
    parameters: Floats
    value: float
    gradient: Floats
    objective: PenalizedDeviance
    modes: Floats  # its coefficients
    found: ModeInformation
    deviance: float  # of the rows at the modes
    pearson: float


class Spring(NamedTuple):
    """A quadratic penalty that pulls some function of the parameters toward a target."""

    measure: Callable[[Floats], tuple[float, Floats]]  # the function and its gradient
    target: float
    stiffness: float

    def at(self, parameters: Floats) -> tuple[float, Floats, Floats]:
        """The penalty, its gradient and its information."""
        value, slope = self.measure(parameters)
        force = self.stiffness * (value - self.target)
        information = self.stiffness * np.outer(slope, slope)
        return force * (value - self.target) / 2, force * slope, information


@dataclass(frozen=True, eq=False)
class Criterion:
    """Its parameters are the coefficients, the free entries of each Λ, a τ for each smoothing
    parameter, and the nuisance. λ / φ is a unit over τ², so a straight line is an ordinary point.

    A `restricted` likelihood integrates over the coefficients too, so they join the modes. They
    also do where there are smooths, but without REML only the penalised ones are integrated over.
    """

    rows: Rows
    pattern: BlockPattern
    nuisance: Nuisance
    roughness: Roughness
    restricted: bool = False
    n_nodes: int = 1
    units: Floats = field(default_factory=lambda: np.empty(0))
    spring: Spring | None = None

    @cached_property
    def has_coefficient_modes(self) -> bool:
        return self.restricted or bool(self.roughness.is_penalized.any())

    @property
    def n_coefficients(self) -> int:
        """Among the parameters."""
        return 0 if self.has_coefficient_modes else self.rows.n_columns

    @property
    def smoothing_span(self) -> slice:
        return slice(self.spans[-1].stop, self.spans[-1].stop + len(self.units))

    def smoothing_weights(self, parameters: Floats) -> Floats:
        """λ / φ."""
        return self.units / (parameters[self.smoothing_span] ** 2 + _LEAST_FREEDOM)

    @cached_property
    def spans(self) -> list[slice]:
        """Of each Λ among the parameters."""
        counts = [np.count_nonzero(factor.free) for factor in self.pattern.structure.factors]
        ends = np.cumsum([self.n_coefficients, *counts]).tolist()
        return list(map(slice, ends, ends[1:]))

    def roots(self, parameters: Floats) -> list[Floats]:
        pairs = zip(self._root_slopes, self.spans, strict=True)
        return [np.einsum("iab,i", slopes, parameters[span]) for slopes, span in pairs]

    def nuisance_of(self, parameters: Floats) -> Floats:
        return parameters[len(parameters) - len(self.nuisance) :]

    def at(
        self,
        parameters: Floats,
        starts: list[Floats],
        tolerance: float,
        near: ModeSystem | None = None,
    ) -> Evaluation | None:
        """None where the modes cannot be found. They are sought to the tolerance."""
        rows, spread = self.rows, self.nuisance.at(self.nuisance_of(parameters))
        precisions = (
            self.smoothing_weights(parameters) @ self.roughness.free
            + self.roughness.fixed / spread.scale
        )
        is_integrated = self.roughness.is_penalized | self.restricted
        if not self.has_coefficient_modes:
            offset = rows.linear_predictor(parameters[: rows.n_columns])
            rows, precisions, is_integrated = (
                rows.without_columns().with_offset(offset),
                precisions[:0],
                is_integrated[:0],
            )
        objective = PenalizedDeviance(
            rows, self.pattern, *spread, self.roots(parameters), precisions, is_integrated
        )
        if (descent := find_modes(objective, starts, tolerance, near)) is None:
            return None
        with np.errstate(all="ignore"):
            value, gradient = self._differentiated(parameters, objective, descent)
            if self.spring is not None:
                penalty, pull, _ = self.spring.at(parameters)
                value, gradient = value + penalty, gradient + pull
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return None
        summary, modes = descent.point.summary, descent.point.coefficients + descent.step.change
        totals = summary.deviance * spread.scale, summary.pearson
        return Evaluation(
            parameters, value, gradient, objective, modes, summary.information, *totals
        )

    @cached_property
    def _root_slopes(self) -> list[Floats]:
        return [factor.root_slopes for factor in self.pattern.structure.factors]

    def _differentiated(
        self, parameters: Floats, objective: PenalizedDeviance, descent: Descent
    ) -> tuple[float, Floats]:
        """The modes move with the parameters, and the weights with the modes. One more solve, for
        `response`, accounts for that in all parameters at once."""
        found: ModeInformation = descent.point.summary.information
        system, structure, scale = found.system, self.pattern.structure, objective.scale
        modes, width = descent.point.coefficients, objective.rows.n_columns
        sides = (
            self.nuisance.beside(self.nuisance_of(parameters)) if self.nuisance.has_shape else []
        )
        shape_slopes = partial(_by_shape, objective.rows, sides, "deviance") if sides else None
        if self.n_nodes > 1:
            averages = integrate(objective, modes, found, self.n_nodes, shape_slopes)
        else:
            averages = _at_modes(objective, descent, shape_slopes)
        saturated, by_scale, _ = self.nuisance.saturated(Spread(objective.family, scale))
        value, slope, bends = averages.value - saturated, averages.slope, np.zeros(())
        if not objective.family._linear:
            leverages = _leverages(objective, system, averages.inverse)
            bends = weight_slopes(
                objective.rows, objective.family, found.eta, found.scores, system.weights
            )
            bends *= leverages
            bends /= 2 * scale
            pull = objective.transposed_times(bends)
            slope = slope + pull
            value += float(np.einsum("i,i", pull, descent.step.change)) if self.n_nodes == 1 else 0
        response = system.solve(slope)
        moves = objective.times(response)
        indirect = system.weights * moves
        indirect *= -1 / scale
        indirect += bends

        gradient, traces = np.empty(len(parameters)), _traces(objective, system, averages.inverse)
        if self.n_coefficients:
            direct = averages.scores if scale == 1 else averages.scores / scale
            gradient[: self.n_coefficients] = self.rows.design.transposed_times(indirect - direct)
        standard, responses = (structure.split(own[width:]) for own in (modes, response))
        for k, sums in enumerate(structure.sums(indirect)):
            by_root = traces[k] + summed_outer(sums, standard[k])
            by_root += (
                summed_outer(found.score_sums[k], responses[k]) - averages.score_products[k]
            ) / scale
            gradient[self.spans[k]] = np.einsum("iab,ab", self._root_slopes[k], by_root)
        by_held = 0.0  # the slope by log φ, through the penalties that are given
        edf = float(np.count_nonzero(objective.is_integrated))
        if (precisions := objective.precisions).any():
            own, variances = modes[:width], np.sum(system.integrated_root**2, axis=1)
            priors = np.divide(1, precisions, np.zeros(width), where=precisions > 0)
            by_precision = (own**2 + variances - priors) / 2 - response[:width] * own
            freedoms, weights = parameters[self.smoothing_span], self.smoothing_weights(parameters)
            gradient[self.smoothing_span] = (
                self.roughness.free
                @ by_precision
                * weights
                * -2
                * freedoms
                * (weights / self.units)
            )
            edf -= precisions @ variances
            by_held = -self.roughness.fixed @ by_precision / scale
        if self.nuisance.has_scale:
            edf += sum(
                np.sum(root * own) for root, own in zip(objective.roots, traces, strict=True)
            )
            pulled = float(np.einsum("i,i", moves, found.scores)) / scale
            gradient[-len(self.nuisance)] = (
                -(averages.deviance + edf) / 2 - pulled - by_scale + by_held
            )
        if sides:
            rows, (below, above) = objective.rows, map(self.nuisance.saturated, sides)
            by_row = leverages * _by_shape(rows, sides, "information", found.eta) / 2
            by_row += moves * _by_shape(rows, sides, "score", found.eta)
            gradient[-1] = (
                averages.by_shape / 2 + by_row.sum() - (above[0] - below[0]) / (2 * SHAPE_STEP)
            )
            gradient[-1] += by_held * math.log(sides[1].scale / sides[0].scale) / (2 * SHAPE_STEP)
        return value, gradient


def _at_modes(
    objective: PenalizedDeviance, descent: Descent, shape_slopes: partial[Floats] | None
) -> Averages:
    """With what the step that is left would still gain."""
    summary, width = descent.point.summary, objective.rows.n_columns
    found: ModeInformation = summary.information
    twice = summary.objective - descent.step.decrement + found.system.cholesky.log_determinant
    if width:
        precisions = objective.precisions[objective.precisions > 0]
        n_flat = np.count_nonzero(objective.is_integrated) - len(precisions)
        twice += (
            found.system.integrated.log_determinant
            - np.log(precisions).sum()
            - n_flat * math.log(2 * math.pi)
        )
    standard = objective.pattern.structure.split(descent.point.coefficients[width:])
    return Averages(
        twice / 2,
        found.system.cholesky.inverse(),
        -summary.score,
        found.scores,
        [summed_outer(*pair) for pair in zip(found.score_sums, standard, strict=True)],
        summary.deviance,
        0.0 if shape_slopes is None else float(shape_slopes(found.eta).sum()),
    )


def _leverages(objective: PenalizedDeviance, system: ModeSystem, inverse: Blocks) -> Floats:
    """The variance of each row's η, given the data."""
    structure = objective.pattern.structure
    covariance = structure.between([root.T for root in objective.roots], inverse)
    found = structure.quadratic_forms(covariance, np.zeros(len(objective.rows)))
    if objective.rows.n_columns:
        for direction in system.integrated_root.T:
            yielded = np.einsum("ij,j", system.border.slopes, direction)
            found += objective.times(np.append(direction, -yielded)) ** 2
    return found


def _traces(objective: PenalizedDeviance, system: ModeSystem, inverse: Blocks) -> ByLevel:
    """For each factor, the slope of half the log determinant by Λ, at fixed weights."""
    structure, roots, gram = objective.pattern.structure, objective.roots, system.gram
    found = [
        _summed(own, root, other)
        for own, root, other in zip(gram.own, roots, inverse.own, strict=True)
    ]
    for cells, own, other in zip(structure.crossings, gram.crossed, inverse.crossed, strict=True):
        first, second = cells.pair
        found[first] += _summed(own, roots[second], other)
        found[second] += _summed(own.transpose(0, 2, 1), roots[first], other.transpose(0, 2, 1))
    if objective.rows.n_columns:
        root = system.integrated_root
        slopes = structure.split(times_small(system.border.slopes, root))
        yielded = structure.times(
            gram, [np.einsum("ab,lbj->laj", *pair) for pair in zip(roots, slopes, strict=True)]
        )
        for k, crossed in enumerate(system.border.crossed):
            found[k] -= np.einsum("laj,lbj->ab", crossed @ root - yielded[k], slopes[k])
    return found


def _summed(left: Floats, middle: Floats, right: Floats) -> Floats:
    """Σ left · middle · right' over the cells."""
    flat = summed_outer(left.reshape(len(left), -1), right.reshape(len(right), -1))
    return np.einsum("acbd,cd->ab", flat.reshape(*left.shape[1:], *right.shape[1:]), middle)


def _by_shape(rows: Rows, sides: list[Spread], term: str, eta: Floats) -> Floats:
    """The slope of each row's term over φ by the shape's parameter."""
    below, above = (row_terms(rows, f, eta, term, observed=True)[0] / scale for f, scale in sides)
    return (above - below) / (2 * SHAPE_STEP)
