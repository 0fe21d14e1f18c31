"""From rows with random effects to the peak of their marginal likelihood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design
from glmfast.design.memory import has_memory, out_of_memory
from glmfast.errors import InputError, Unfittable
from glmfast.families import Family
from glmfast.solver.mixed.blocks import BlockPattern, NotDefinite
from glmfast.solver.mixed.criterion import Criterion
from glmfast.solver.mixed.identification import are_identified
from glmfast.solver.mixed.search import Climb, PeakShape, precision_products
from glmfast.solver.mixed.starts import Starts
from glmfast.solver.mixed.structure import RandomFactor, RandomStructure, times_small
from glmfast.solver.newton import Settings
from glmfast.solver.nuisance import Nuisance
from glmfast.solver.passes import has_wall
from glmfast.solver.rows import Rows
from glmfast.solver.smoothing.penalty import Roughness
from glmfast.solver.smoothing.unpenalized import solve_unpenalized
from glmfast.solver.solve import ShapedSolution, Solution

# Of the crossed factors but the largest. Their matrix is dense, and time grows with its cube.
MOST_CROSSED_EFFECTS = 10_000
# On so few rows the likelihood may have a peak at a variance of zero and another beyond it.
_FEW_ROWS = 3000
# Setting a parameter to the end of its range may cost this much of twice the log-likelihood.
_AT_END = 1e-7
# In standard errors. Beyond it, those of the estimates would be off by more than a few per cent.
_MOST_ROUNDING = 0.03
_EXACT = (
    "the terms and the random effects fit every row exactly, so the likelihood has no peak. Check "
    "whether the response was computed from them."
)


class Integration(NamedTuple):
    restricted: bool = False
    n_nodes: int = 1
    scale: float | None = None  # if the dispersion is known


class SeparatedResponse(Unfittable):
    def __init__(self, solution: Solution) -> None:
        super().__init__("the fixed terms separate the response.")
        self.solution = solution


class FactorEstimates(NamedTuple):
    root: Floats  # Λ
    modes: Floats  # a row for each level
    covariances: Floats  # of each level's effects, given the data
    root_slopes: Floats  # of Λ by each parameter of the solution's covariance
    # Independent errors of Λ Λ', as the expected information has them. Unlike the observed, they
    # do not shrink on the edge of its range.
    error_roots: Floats

    @property
    def slopes(self) -> Floats:
        """The same of Λ Λ'."""
        halves = self.root_slopes @ self.root.T
        return halves + halves.transpose(0, 2, 1)

    def transformed(self, matrix: Floats) -> FactorEstimates:
        """Of the effects times a matrix."""
        both: Any = np.kron(matrix, matrix)
        flat = times_small(self.covariances.reshape(len(self.modes), -1), both.T)
        modes, covariances = times_small(self.modes, matrix.T), flat.reshape(self.covariances.shape)
        return FactorEstimates(
            matrix @ self.root,
            modes,
            covariances,
            matrix @ self.root_slopes,
            matrix @ self.error_roots @ matrix.T,
        )


class SmoothingEstimates(NamedTuple):
    covariance: Floats  # of the working coefficients, given the variances
    precisions: Floats  # S / φ, of the model's
    weights: Floats  # the λ that were estimated


@dataclass(frozen=True, eq=False)
class MixedSolution:
    shaped: ShapedSolution  # of the fixed terms; its inverse information is their covariance
    factors: Sequence[FactorEstimates]
    # Of the working coefficients and then the other parameters. NaN if it could not be found.
    covariance: Floats
    is_flat: bool  # whether the data leave some combination of the variances open
    log_scale_error: float
    smoothing: SmoothingEstimates | None


class Peak(NamedTuple):
    """Where the search has ended."""

    climb: Climb
    shape: PeakShape | None
    starts: Starts
    plain: Solution  # the fit without random effects, marked with the search's convergence
    places: Sequence[int]  # of the solver's factors among those given

    def solution(self) -> MixedSolution:
        climb, curvature, plain = self.climb, self.shape, self.plain
        criterion, point = climb.criterion, climb.point
        objective, system, structure = (
            point.objective,
            point.found.system,
            criterion.pattern.structure,
        )
        width, count = criterion.rows.n_columns, len(point.parameters)
        covariance = np.full((count, count), np.nan) if curvature is None else curvature.covariance
        coefficients = point.parameters[:width]
        smoothing = None
        if criterion.has_coefficient_modes:
            drifts = np.zeros((width, count)) if curvature is None else curvature.drifts.copy()
            drifts[:, criterion.smoothing_span] = 0  # as without random terms, λ is taken as known
            coefficients, both = point.modes[:width], np.vstack([drifts, np.eye(count)])
            covariance = both @ covariance @ both.T
            covariance[:width, :width] += (given_variances := system.corner.inverse())
            precisions = np.zeros(plain.basis.n_columns)
            precisions[plain.basis.kept] = objective.precisions
            weights = criterion.smoothing_weights(point.parameters) * objective.scale
            smoothing = SmoothingEstimates(given_variances, precisions, weights)
        inverse, shift = system.cholesky.inverse(), width - criterion.n_coefficients
        spreads = structure.between([root.T for root in objective.roots], inverse).own
        factors, products = {}, list(precision_products(system))
        for k, modes in enumerate(objective.effects(point.modes)):
            slopes, root = (
                np.zeros((len(covariance), *objective.roots[k].shape)),
                objective.roots[k],
            )
            slopes[shift:][criterion.spans[k]] = structure.factors[k].root_slopes
            factors[self.places[k]] = FactorEstimates(
                root, modes, spreads[k], slopes, _error_roots(structure.factors[k], products[k])
            )
        solution = replace(
            plain,
            coefficients=plain.basis.to_model(coefficients.copy()),
            inverse_information=covariance[:width, :width].copy(),
            deviance=point.deviance,
            pearson=point.pearson,
            history=climb.history,
            on_boundary=False,
            may_be_local=False,
        )
        shaped = ShapedSolution(
            solution, objective.family, log_likelihood=-point.value, dispersion=objective.scale
        )
        if criterion.nuisance.has_shape:
            shaped = criterion.nuisance.with_shape(shaped, point.parameters[-1], covariance[-1, -1])
        has_residual = criterion.nuisance.has_scale and objective.family._linear
        is_flat = curvature is not None and curvature.is_flat and plain.converged
        is_flat = is_flat or not are_identified(structure, criterion.rows, has_residual)
        place = -len(criterion.nuisance)
        error = math.sqrt(covariance[place, place]) if criterion.nuisance.has_scale else math.nan
        return MixedSolution(
            shaped, [factors[k] for k in sorted(factors)], covariance, is_flat, error, smoothing
        )


@dataclass(frozen=True, eq=False)
class MixedProblem:
    """The rows with a weight, in the order of the largest factor. It serves any columns."""

    order: Indices
    pattern: BlockPattern
    places: Sequence[int]  # of its factors among those given

    @classmethod
    def of(cls, rows: Rows, factors: Sequence[RandomFactor]) -> MixedProblem:
        places = sorted(
            range(len(factors)), key=lambda k: (-factors[k].levels.n_levels, -factors[k].width)
        )
        order = _core.sort_rows(factors[places[0]].levels)[0]
        if rows.totals.n_rows < len(rows):
            order = order[rows.prior_weights[order] > 0]
        structure = RandomStructure([factors[k].take(order) for k in places], rows.design.n_threads)
        return cls(order, BlockPattern(structure), places)

    def require_room(self, names: Sequence[str]) -> None:
        pattern = self.pattern
        crossed = " and ".join(repr(names[self.places[k]]) for k in pattern.border_factors)
        remedy = "Merge rare levels, drop random slopes, or absorb a factor after a |."
        if pattern.n_border > MOST_CROSSED_EFFECTS:
            raise InputError(
                f"beside the largest grouping, {names[self.places[0]]!r}, the crossed ones may "
                f"have {MOST_CROSSED_EFFECTS:,} effects, but {crossed} have {pattern.n_border:,}. "
                f"{remedy}"
            )
        if not has_memory(size := 40 * pattern.n_places):
            raise out_of_memory(size, f"crossing {crossed} with the other groupings", remedy)

    def climb(
        self,
        given: Rows,
        family: Family,
        integration: Integration,
        settings: Settings,
        roughness: Roughness,
        start: Floats | None = None,
    ) -> Peak:
        """Raises SeparatedResponse."""
        rows, plain = self._plain_fit(given, family, roughness, start)
        nuisance, roughness = (
            Nuisance(rows, family, integration.scale),
            roughness.select(plain.basis.kept),
        )
        criterion = Criterion(
            rows, self.pattern, nuisance, roughness, integration.restricted, integration.n_nodes
        )
        is_small, starts = len(rows) <= _FEW_ROWS, Starts.of(criterion, plain)
        climb = _best_climb(starts.criterion, starts, settings, is_small)
        curvature, converged = None, False
        with suppress(NotDefinite, np.linalg.LinAlgError):
            curvature, converged = climb.finish(1e-4 if is_small else 3e-3)
        _refuse_hopeless(climb, starts.scale, converged)
        if curvature is not None and converged:
            _settle_at_ends(climb, curvature)
        climb.history.distances.append(climb.distance)
        return Peak(climb, curvature, starts, replace(plain, converged=converged), self.places)

    def _plain_fit(
        self, given: Rows, family: Family, roughness: Roughness, start: Floats | None
    ) -> tuple[Rows, Solution]:
        """It finds the rank and any separation. The rows are in its basis."""
        known = Nuisance(given, family, 1.0).first_family
        rows = given.take(self.order)
        if not rows.design.coded and rows.n_columns <= 64:  # its passes are many, and it is small
            rows = rows.with_design(
                Design(len(rows), (rows.design.to_dense(),), threads=rows.design.threads)
            )
        plain = solve_unpenalized(rows, known, roughness.is_penalized, start)
        if plain.n_separated_rows:
            raise SeparatedResponse(plain)
        if start is not None:
            plain = replace(plain, coefficients=plain.aliased.fold(start))
        return rows.in_basis(plain.basis), plain


def _error_roots(factor: RandomFactor, products: Floats) -> Floats:
    changes = factor.root_slopes
    sizes, axes = np.linalg.eigh(
        np.einsum("abcd,ibc,jda->ij", products, changes, changes, optimize=True) / 2
    )
    with np.errstate(all="ignore"):
        return np.einsum("ik,iab->kab", axes / np.sqrt(sizes), changes)


def _best_climb(criterion: Criterion, starts: Starts, settings: Settings, is_small: bool) -> Climb:
    """Near the highest peak that the starts lead to. On many rows the first valid one serves."""
    climbs: list[Climb] = []

    def climb_from(parameters: Floats) -> None:
        with suppress(NotDefinite, np.linalg.LinAlgError):
            if (point := criterion.at(parameters, [starts.modes], 1e-2)) is not None:
                (climb := Climb(criterion, point, settings)).approach(1e-2 if is_small else 0.1)
                climbs.append(climb)

    def best() -> Climb:
        return min(climbs, key=lambda own: round(own.point.value - climbs[0].point.value, 3))

    for parameters in starts.usual():
        if is_small or not climbs:
            climb_from(parameters)
    if not climbs:
        family = criterion.nuisance.family
        raise _on_edge(family) if np.isfinite(family._ends).any() else Unfittable(_EXACT)
    for parameters in starts.swapped(best().point.objective.roots) if is_small else ():
        climb_from(parameters)
    return best()


def _refuse_hopeless(climb: Climb, first_scale: float, converged: bool) -> None:
    objective = climb.point.objective
    if not converged and climb.n_failures and has_wall(objective.family):
        raise _on_edge(objective.family)
    if not converged and objective.scale < 1e-16 * first_scale:
        raise Unfittable(_EXACT)
    if climb.rounding > _MOST_ROUNDING:
        raise Unfittable(
            "the levels differ millions of times more than the errors of their effects, so the "
            "likelihood of their variance is lost in rounding. Nothing would be shrunk anyway: "
            "write the grouping among the terms, or absorb it after a |."
        )


def _on_edge(family: Family) -> Unfittable:
    return Unfittable(
        f"under the {family.link.name} link, the effects of some groups would take their means to "
        "the edge of their range or beyond, so the likelihood has no peak. Choose a link that "
        "keeps every mean inside, such as the logit for proportions and the log for counts. "
        "gf.marginal_effects and predict(random='average') then give risks and their differences."
    )


def _settle_at_ends(climb: Climb, curvature: PeakShape) -> None:
    """An eigenvalue of Λ that has all but reached zero is put there, and so is a shape at the end
    of its range."""
    criterion, parameters = climb.criterion, climb.point.parameters
    settled = parameters.copy()

    def is_near(span: slice, change: Floats) -> bool:
        return bool(change @ curvature.information[span, span] @ change < _AT_END)

    factors = zip(
        criterion.pattern.structure.factors,
        criterion.roots(parameters),
        criterion.spans,
        strict=True,
    )
    for factor, root, span in factors:
        for block in factor.blocks:
            values, vectors = np.linalg.eigh(root[block, block])
            for k, vector in enumerate(vectors.T):
                change = np.zeros(root.shape)
                change[block, block] = values[k] * np.outer(vector, vector)
                values[k] = 0 if is_near(span, change[factor.free]) else values[k]
            if not values.all():
                root[block, block] = vectors * values @ vectors.T
        settled[span] = root[factor.free]
    if criterion.nuisance.has_shape:
        end = criterion.nuisance.nearest_end(parameters[-1])
        if is_near(slice(-1, None), parameters[-1:] - end):
            settled[-1] = end
    if np.any(settled != parameters):
        climb.settle_at(settled)
