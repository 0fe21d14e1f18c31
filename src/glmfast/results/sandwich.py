"""Covariances that hold when the variance function is wrong, or rows are correlated in clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.errors import DataWarning, Note
from glmfast.families import Family
from glmfast.results.cluster_sums import ClusterSums, cluster_meat, outer_sums, with_intersection
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows, add
from glmfast.solver.solve import Solution
from glmfast.solver.stream import AnyRows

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
    n_clusters: int | None
    notes: list[Note]


class _Sums(NamedTuple):
    observed_information: Any  # None where the bread is the expected information's
    meat: Any  # None for clusters
    full_leverages: int
    clusters: Any  # for each grouping: Σ s s' and the count, or in a stream each cluster's sum s


def sandwich(
    rows: AnyRows,
    clusters: Sequence[Any],
    family: Family,
    solution: Solution,
    choice: CovarianceChoice,
    convention: str,
) -> Sandwich:
    """bread · meat · bread. A frequency of two counts as the same row twice."""
    bread, n_observations = solution.inverse_information, rows.totals.n_observations
    df_resid = n_observations - solution.rank
    if df_resid <= 0:
        return Sandwich(np.full_like(bread, np.nan), None, [])
    observed = convention == "statsmodels" and not family._canonical
    sums = rows.reduce(partial(_sums, clusters, family, solution, choice.kind, observed), _plus)
    if observed:
        bread = _inverse(sums.observed_information)
    notes: list[Note] = []
    n_clusters = None
    if choice.kind == "cluster":
        ways = [way.outer() if isinstance(way, ClusterSums) else way for way in sums.clusters]
        meat, n_clusters = cluster_meat(ways, choice.corrected, notes)
        if choice.corrected and convention == "statsmodels":
            meat *= (n_observations - 1) / df_resid
    else:
        meat = sums.meat * (n_observations / df_resid if choice.kind == "HC1" else 1.0)
    if sums.full_leverages:
        message = (
            f"Rows with a leverage of 1 ({sums.full_leverages:,} here) are fitted exactly and add "
            f"nothing to {choice.kind}, so the standard errors that rest on them are too small."
        )
        notes.append(Note(message, DataWarning))
    covariance = bread @ meat @ bread
    covariance = (covariance + covariance.T) / 2
    if len(clusters) == 2 and np.any(solution.basis.covariance_to_model(covariance).diagonal() < 0):
        covariance = without_negative_part(covariance, notes)
    return Sandwich(covariance, n_clusters, notes)


def per_observation(rows: Rows, values: Floats) -> Floats:
    """Each row's value divided by its frequency."""
    if rows.frequencies is None:
        return values
    return np.divide(values, rows.frequencies, np.zeros(len(rows)), where=rows.frequencies > 0)


def without_negative_part(covariance: Floats, notes: list[Note]) -> Floats:
    message = (
        "The two-way clustered covariance had a negative variance, so its negative eigenvalues "
        "were set to zero. Clustering one way may suit these data better."
    )
    notes.append(Note(message, DataWarning))
    spread, axes = np.linalg.eigh(covariance)
    return (axes * np.maximum(spread, 0)) @ axes.T


def _sums(
    clusters: Sequence[Any],
    family: Family,
    solution: Solution,
    kind: str,
    observed: bool,
    rows: Rows,
) -> _Sums:
    design, eta = solution.basis.apply(rows.design), rows.linear_predictor(solution.coefficients)
    (scores,) = row_terms(rows, family, eta, "score")
    information = None
    if observed:
        information = design.gram(row_terms(rows, family, eta, "information", observed=True)[0])
    if rows.cluster_ids:
        return _Sums(information, None, 0, ClusterSums.of(design, scores, rows))
    if kind == "cluster":
        ways = [
            (outer_sums([(design, scores)], way), way.n_used(rows))
            for way in with_intersection(clusters)
        ]
        return _Sums(information, None, 0, ways)
    squares, n_full = per_observation(rows, scores**2), 0
    if kind in ("HC2", "HC3"):
        (weights,) = row_terms(rows, family, eta, "information")
        leverage = per_observation(
            rows, weights * design.quadratic_forms(solution.inverse_information)
        )
        full = leverage >= FULL_LEVERAGE
        correction = np.divide(1.0, 1 - leverage, np.zeros(len(leverage)), where=~full)
        squares *= correction if kind == "HC2" else correction**2
        n_full = int(np.count_nonzero(full))
    return _Sums(information, design.gram(squares), n_full, ())


def _plus(first: _Sums, second: _Sums) -> _Sums:
    return _Sums._make((*add(first[:3], second[:3]), add(first.clusters, second.clusters)))


def _inverse(matrix: Floats) -> Floats:
    """Of the observed information, which need not be positive definite."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    scaling = np.outer(scales, scales)
    try:
        with np.errstate(all="ignore"):
            return np.linalg.inv(matrix / scaling) / scaling
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
