"""Covariances that hold when the variance function is wrong, or rows are correlated in clusters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design
from glmfast.errors import Note
from glmfast.results.cluster_sums import ClusterSums, cluster_meat, outer_sums, with_intersection
from glmfast.results.collapse import examine
from glmfast.results.shape_scores import shape_influence
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows, add
from glmfast.solver.solve import ShapedSolution
from glmfast.solver.stream import AnyRows

# A row's score is its x times a number.
_Scores = Callable[[Rows], tuple[Design, Floats]]

COVARIANCE_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
# Rounding leaves a leverage of 1 about this far off.
FULL_LEVERAGE = 1 - 1e-10


@dataclass(frozen=True)
class CovarianceChoice:
    kind: str = "nonrobust"
    corrected: bool = True  # for the number of clusters
    cluster_df: bool = True  # t tests have one degree of freedom fewer than there are clusters


@dataclass(frozen=True)
class Sandwich:
    covariance: Floats  # in the solution's basis
    vanished: Indices
    n_clusters: int | None
    shape_error: float
    notes: list[Note]


class _Sums(NamedTuple):
    observed_information: Any  # None where the bread is the expected information's
    meat: Any  # None for clusters
    clusters: Any  # for each grouping: Σ s s' and the count, or in a stream each cluster's sum s


def sandwich(
    rows: AnyRows,
    clusters: Sequence[Any],
    shaped: ShapedSolution,
    choice: CovarianceChoice,
    convention: str,
    names: Sequence[str],
    tolerance: float,
) -> Sandwich:
    """bread · meat · bread. A frequency of two counts as the same row twice."""
    family, solution, n_observations = shaped.family, shaped.solution, rows.totals.n_observations
    inverse, df_resid = solution.inverse_information, n_observations - solution.rank
    if df_resid <= 0:
        return Sandwich(np.full_like(inverse, np.nan), np.empty(0, np.int64), None, math.nan, [])

    def meat_of(
        scores: _Scores, observed: bool, notes: list[Note]
    ) -> tuple[Floats, list[int], Any]:
        sums = rows.reduce(partial(_sums, clusters, shaped, scores, choice.kind, observed), _plus)
        if choice.kind != "cluster":
            factor = n_observations / df_resid if choice.kind == "HC1" else 1.0
            return factor * sums.meat, [], sums.observed_information
        ways = [way.outer() if isinstance(way, ClusterSums) else way for way in sums.clusters]
        meat = cluster_meat(ways, choice.corrected, notes)[0]
        if choice.corrected and convention == "statsmodels":
            meat *= (n_observations - 1) / df_resid
        return meat, [count for _, count in ways[:2]], sums.observed_information

    notes: list[Note] = []
    observed = convention == "statsmodels" and not family._canonical
    meat, counts, information = meat_of(partial(_scores, shaped), observed, notes)
    bread = inverse_of_indefinite(information) if observed else inverse
    dispersion = solution.pearson / df_resid
    found = examine(bread, meat, inverse, dispersion, solution.basis, names, counts, tolerance)
    shape_error = math.nan
    if math.isfinite(shaped.standard_error):
        variance = meat_of(shape_influence(rows, shaped), False, [])[0].item()
        shape_error = math.sqrt(variance) if variance > 0 else math.nan
    n_clusters = min(counts, default=None)
    return Sandwich(found.covariance, found.vanished, n_clusters, shape_error, notes + found.notes)


def per_observation(rows: Rows, values: Floats) -> Floats:
    """Each row's value divided by its frequency."""
    if rows.frequencies is None:
        return values
    return np.divide(values, rows.frequencies, np.zeros(len(rows)), where=rows.frequencies > 0)


def _scores(shaped: ShapedSolution, rows: Rows) -> tuple[Design, Floats]:
    eta = rows.linear_predictor(shaped.solution.coefficients)
    return shaped.solution.basis.apply(rows.design), row_terms(rows, shaped.family, eta, "score")[0]


def _sums(
    clusters: Sequence[Any],
    shaped: ShapedSolution,
    scores_of: _Scores,
    kind: str,
    observed: bool,
    rows: Rows,
) -> _Sums:
    (design, scores), solution, information = scores_of(rows), shaped.solution, None
    if observed or kind in ("HC2", "HC3"):
        eta = rows.linear_predictor(solution.coefficients)
    if observed:
        (weights,) = row_terms(rows, shaped.family, eta, "information", observed=True)
        information = design.gram(weights)
    if rows.cluster_ids:
        return _Sums(information, None, ClusterSums.of(design, scores, rows))
    if kind == "cluster":
        ways = [
            (outer_sums([(design, scores)], way), way.n_used(rows))
            for way in with_intersection(clusters)
        ]
        return _Sums(information, None, ways)
    squares = per_observation(rows, scores**2)
    if kind in ("HC2", "HC3"):
        (weights,) = row_terms(rows, shaped.family, eta, "information")
        weights *= solution.basis.apply(rows.design).quadratic_forms(solution.inverse_information)
        leverage = per_observation(rows, weights)
        correction = np.divide(
            1.0, 1 - leverage, np.zeros(len(rows)), where=leverage < FULL_LEVERAGE
        )
        squares *= correction if kind == "HC2" else correction**2
    return _Sums(information, design.gram(squares), ())


def _plus(first: _Sums, second: _Sums) -> _Sums:
    return _Sums._make((*add(first[:2], second[:2]), add(first.clusters, second.clusters)))
