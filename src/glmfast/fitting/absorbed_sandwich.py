"""The covariance of a model with absorbed factors is that of X within their levels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmfast._types import Codes, Floats
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, Note
from glmfast.fitting.cluster_sums import few_notes
from glmfast.fitting.data import Prepared
from glmfast.fitting.glm import shape_error
from glmfast.fitting.options import FitOptions
from glmfast.fitting.sandwich import Scores
from glmfast.fitting.wald_estimates import Inferred, infer
from glmfast.results.covariance import DenseCovariance
from glmfast.solver.absorbing.solve import Absorbed
from glmfast.solver.absorbing.systems import LevelSystem
from glmfast.solver.absorbing.within import FINE, Within
from glmfast.solver.basis import Basis
from glmfast.solver.passes import row_terms
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Clusters, Rows
from glmfast.solver.solve import ShapedSolution


@dataclass(frozen=True, eq=False)
class WithinSandwich:
    """Everything here is in the solver's order of the rows."""

    absorbed: Absorbed
    within: Within  # under the weights of the bread
    shaped: ShapedSolution  # with the bread
    design: Design  # X as it was given
    clusters: Sequence[Clusters]
    chosen: FitOptions

    @classmethod
    def of(
        cls, absorbed: Absorbed, prepared: Prepared, chosen: FitOptions, in_place: bool
    ) -> WithinSandwich:
        """Only `in_place` may it change the solver's columns."""
        assert isinstance(prepared.rows, Rows)
        shaped, within = absorbed.shaped, absorbed.within if in_place else absorbed.within.copy()
        inverse = within.inverse_information(_weights(absorbed, chosen))
        converged = shaped.solution.converged and within.settled
        solution = replace(
            shaped.solution, basis=within.basis, inverse_information=inverse, converged=converged
        )
        clusters = [way.take(absorbed.order) for way in prepared.clusters]
        if chosen.covariance.kind == "cluster" and not chosen.covariance.is_stratified:
            counted = len(inverse) + _count_not_nested(within, clusters)
            counted = counted if counted < absorbed.rows.totals.n_observations else solution.rank
            chosen = replace(chosen, covariance=replace(chosen.covariance, counted=counted))
        design = prepared.rows.design.take(absorbed.order)
        return cls(absorbed, within, replace(shaped, solution=solution), design, clusters, chosen)

    def infer(self, names: Sequence[str]) -> Inferred:
        solution, scores_of = self.shaped.solution, partial(self._scores, self.within.design)
        plain = solution.basis.apply(self.design)
        rows, chosen = self.absorbed.rows, self.chosen
        inferred = infer(solution, rows, self.clusters, chosen, names, scores_of, plain=plain)
        if chosen.covariance.counted is None or not np.any(self.within.levels.counts == 1):
            return inferred
        return self._without_singletons(inferred)

    def _without_singletons(self, inferred: Inferred) -> Inferred:
        """A row that has a level to itself is fitted exactly, so a cluster of such is none."""
        levels = self.within.levels
        is_shared = levels.times(1.0 * (levels.counts == 1)) == 0
        count = min(
            int(np.count_nonzero(np.bincount(way.codes[is_shared]))) for way in self.clusters
        )
        if count == inferred.n_clusters or not few_notes(count, "", ""):
            return inferred
        text = (
            f"Only {count} of the {inferred.n_clusters:,} clusters carry information: the others "
            "have only rows with a level to themselves. With so few, clustered standard errors "
            "tend to be too small. Drop those rows, and use t tests."
        )
        return inferred._replace(notes=[*inferred.notes, Note(text, DataWarning)])

    def shape_error(self) -> float:
        """A robust one holds the effects fixed."""
        design, rows = self.within.design, self.absorbed.rows
        width = design.n_columns
        solution = replace(
            self.shaped.solution,
            coefficients=np.zeros(width),
            basis=Basis.of(width),
            aliased=NullSpace.empty(width),
        )
        shaped = replace(self.shaped, solution=solution)
        return shape_error(rows.with_design(design), self.clusters, shaped, self.chosen)

    def influences(self) -> Iterator[Floats]:
        solution, design = self.shaped.solution, self.within.design
        (scores,) = self._scores(design, self.absorbed.rows).values
        directions = solution.basis.to_model(solution.inverse_information)
        return (design.times(own) * scores for own in directions[solution.aliased.other_columns])

    def covariance_with(self, pulls: Floats, own: DenseCovariance) -> DenseCovariance:
        """Of the coefficients, whose `own` is known, and of Σ pull · effect over the rows.

        But for a multiple of the coefficients, that sum is the coefficient of one more column.
        """
        within, solution, width = self.within, self.shaped.solution, len(own.working)
        levels, weights = within.levels, _weights(self.absorbed, self.chosen)
        sums, system = levels.sums(pulls[:, np.newaxis]), LevelSystem(levels, weights)
        enough = FINE**2 * np.sum(pulls**2 / np.maximum(np.abs(weights), 1e-3 * weights.mean()))
        column = levels.times(system.solve(sums, np.array([enough])).solution[:, 0])
        variance = float(np.einsum("i,i", column, pulls))
        design = within.design.with_columns(column / variance if variance > 0 else column)
        inverse = np.pad(solution.inverse_information, (0, 1))
        inverse[-1, -1] = variance
        nothing = NullSpace.empty(width + 1)
        wider = replace(
            solution,
            coefficients=np.zeros(width + 1),
            basis=Basis.of(width + 1),
            inverse_information=inverse,
            aliased=nothing,
            separated=nothing,
            absorbed_rank=solution.rank - width - 1,
        )
        scores_of, names = partial(self._scores, design), [""] * (width + 1)
        found = infer(wider, self.absorbed.rows, self.clusters, self.chosen, names, scores_of)
        assert isinstance(found.estimates.covariance, DenseCovariance)
        transform = np.pad(within.transform, (0, 1))
        transform[-1] = *-np.einsum("ij,i", within.shifts, sums[:, 0]), 1.0
        basis = Basis.of_matrix(transform, np.append(within.kept, len(transform) - 1))
        unseen = np.empty((width, 0)) if own.unseen is None else own.unseen
        unseen = np.pad(unseen, (0, 1))
        unseen[-1, -1] = self._unseen_variance(weights * column, weights) ** 0.5
        covariance = found.estimates.covariance.working
        return DenseCovariance(basis, covariance, own.vanished, unseen if unseen.any() else None)

    @cached_property
    def clusters_with_whole_levels(self) -> list[Clusters]:
        """Where a factor is nested in the clusters, each cluster's scores sum to zero. So a
        sandwich cannot see the part of a column that is constant within them."""
        choice, levels = self.chosen.covariance, self.within.levels
        ways = self.clusters[:1] if choice.lag_weights or choice.is_stratified else self.clusters
        return [
            way
            for way in (ways if choice.kind != "HAC" else ())
            if any(_is_nested(*levels.factor(k), way.codes) for k in range(len(levels.sizes)))
        ]

    def _unseen_variance(self, pulls: Floats, weights: Floats) -> float:
        solution, found = self.shaped.solution, 0.0
        for way in self.clusters_with_whole_levels:
            sums, totals = (np.bincount(way.codes, own) for own in (pulls, weights))
            found = max(found, float(np.sum(sums[totals > 0] ** 2 / totals[totals > 0])))
        df = self.absorbed.rows.totals.n_observations - solution.rank
        return found * solution.dispersion("X2", df) if found else 0.0

    def _scores(self, design: Design, rows: Rows) -> Scores:
        (scores,) = row_terms(rows, self.shaped.family, rows.offset_or_zeros, "score")
        return Scores(design, scores[np.newaxis])


def _weights(absorbed: Absorbed, chosen: FitOptions) -> Floats:
    rows, family = absorbed.rows, absorbed.shaped.family
    observed = chosen.has_observed_bread and not (
        family._canonical or absorbed.shaped.solution.on_boundary
    )
    return row_terms(rows, family, rows.offset_or_zeros, "information", observed=observed)[0]


def _count_not_nested(within: Within, clusters: Sequence[Clusters]) -> int:
    """As fixest counts the effects: an intercept, and all but one level of each factor that is not
    nested in some clusters."""
    levels, count = within.levels, 1
    for k, span in enumerate(levels.spans):
        codes, size = levels.factor(k)
        if not any(_is_nested(codes, size, way.codes) for way in clusters):
            count += int(np.count_nonzero(levels.counts[span])) - 1
    return count


def _is_nested(codes: Codes, size: int, clusters: Codes) -> bool:
    homes = np.empty(size, np.int32)
    for rows in (slice(20_000), slice(None)):  # the first rows mostly show that it is not
        homes[codes[rows]] = clusters[rows]
        if not np.array_equal(np.take(homes, codes[rows]), clusters[rows]):
            return False
    return True
