"""Minus the marginal log-likelihood and its gradient, by Laplace's approximation or quadrature."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.families import Family
from glmfast.solver.mixed.blocks import BlockPattern
from glmfast.solver.mixed.modes import ModeInformation, ModeSystem, PenalizedDeviance, find_modes
from glmfast.solver.mixed.nuisance import SHAPE_STEP, Nuisance, Spread
from glmfast.solver.mixed.quadrature import Averages, integrate
from glmfast.solver.mixed.structure import Blocks, ByLevel, summed_outer, times_small
from glmfast.solver.newton import Descent
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows


class Evaluation(NamedTuple):
    parameters: Floats
    value: float
    gradient: Floats
    objective: PenalizedDeviance
    modes: Floats  # its coefficients
    found: ModeInformation
    deviance: float  # of the rows at the modes
    pearson: float


@dataclass(frozen=True, eq=False)
class Criterion:
    """Its parameters are the coefficients, the free entries of each Λ, and the nuisance.

    A `restricted` likelihood integrates over the coefficients too, so they join the modes.
    """

    rows: Rows
    pattern: BlockPattern
    nuisance: Nuisance
    restricted: bool = False
    n_nodes: int = 1

    @property
    def n_coefficients(self) -> int:
        """Among the parameters."""
        return 0 if self.restricted else self.rows.n_columns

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
        if not self.restricted:
            offset = rows.linear_predictor(parameters[: rows.n_columns])
            rows = rows.without_columns().with_offset(offset)
        objective = PenalizedDeviance(rows, self.pattern, *spread, self.roots(parameters))
        if (descent := find_modes(objective, starts, tolerance, near)) is None:
            return None
        with np.errstate(all="ignore"):
            value, gradient = self._differentiated(parameters, objective, descent)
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
        saturated, by_scale = self.nuisance.saturated(Spread(objective.family, scale))
        value, slope, bends = averages.value - saturated, averages.slope, np.zeros(())
        if not objective.family._linear:
            leverages = _leverages(objective, system, averages.inverse)
            bends = _weight_slopes(objective, found)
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
        if self.nuisance.has_scale:
            edf = width + sum(
                np.sum(root * own) for root, own in zip(objective.roots, traces, strict=True)
            )
            pulled = float(np.einsum("i,i", moves, found.scores)) / scale
            gradient[-len(self.nuisance)] = -(averages.deviance + edf) / 2 - pulled - by_scale
        if sides:
            rows, (below, above) = objective.rows, map(self.nuisance.saturated, sides)
            by_row = leverages * _by_shape(rows, sides, "information", found.eta) / 2
            by_row += moves * _by_shape(rows, sides, "score", found.eta)
            gradient[-1] = (
                averages.by_shape / 2 + by_row.sum() - (above[0] - below[0]) / (2 * SHAPE_STEP)
            )
        return value, gradient


def _at_modes(
    objective: PenalizedDeviance, descent: Descent, shape_slopes: partial[Floats] | None
) -> Averages:
    """With what the step that is left would still gain."""
    summary, width = descent.point.summary, objective.rows.n_columns
    found: ModeInformation = summary.information
    twice = summary.objective - descent.step.decrement + found.system.cholesky.log_determinant
    if width:
        twice += found.system.corner.log_determinant - width * math.log(2 * math.pi)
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
        for direction in _inverse_root(system).T:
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
        root = _inverse_root(system)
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


def _inverse_root(system: ModeSystem) -> Floats:
    """R, where R R' is the coefficients' covariance at fixed variances."""
    factor = system.corner._replace(lower=system.corner.lower.copy())
    return (np.tril(factor.into_inverse_factor()) * factor.scales).T


def _weight_slopes(objective: PenalizedDeviance, found: ModeInformation) -> Floats:
    """The slope of each row's observed information by its η."""
    family, weights, eta = objective.family, found.system.weights, found.eta
    kind, shape = family._variance.kernel, family._variance.shape
    if family._canonical and kind == _core.Variance.binomial:
        rows = objective.rows  # 1 − 2μ, from the score y − μ
        slopes = (
            found.scores - rows.response
            if rows.weights is None
            else found.scores / rows.weights - rows.response
        )
        slopes *= 2
        slopes += 1
        return np.multiply(slopes, weights, out=slopes)
    if family.link.name == "log" and family.link._compiled and kind is not None:
        if kind == _core.Variance.negative_binomial:
            return weights * (2 / (1 + shape * np.exp(eta)) - 1)
        if kind != _core.Variance.binomial:
            return (3 - 2 * shape) * weights - (shape - 1) * (2 - shape) * found.scores
    steps = np.full(len(eta), 2e-5)
    if family._link_power:
        steps *= np.where(eta == 0, 1e-3, np.abs(eta))
    for end in filter(math.isfinite, family._ends):
        np.minimum(steps, 2e-5 * np.abs(eta - end), out=steps)
    below, above = (_observed(objective.rows, family, eta + side * steps) for side in (-1, 1))
    return (above - below) / (2 * steps)


def _observed(rows: Rows, family: Family, eta: Floats) -> Floats:
    return row_terms(rows, family, eta, "information", observed=True)[0]


def _by_shape(rows: Rows, sides: list[Spread], term: str, eta: Floats) -> Floats:
    """The slope of each row's term over φ by the shape's parameter."""
    below, above = (row_terms(rows, f, eta, term, observed=True)[0] / scale for f, scale in sides)
    return (above - below) / (2 * SHAPE_STEP)
