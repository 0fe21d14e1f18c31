"""Covariances that hold when the variance function is wrong, or rows are correlated in clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmfast._types import Codes, Floats
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, InputError, Note
from glmfast.families import Family
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution

COVARIANCE_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster")
# Below this many, clustered standard errors are known to be too small.
_FEW_CLUSTERS = 30
# The most cluster sums that are held at once: 16 MB for each thread.
_LARGEST_TABLE = 1 << 21
# Rounding leaves a leverage of 1 about this far off.
FULL_LEVERAGE = 1 - 1e-10


@dataclass(frozen=True)
class Clusters:
    """Codes from 0 to `count` − 1, one for each row."""

    codes: Codes
    count: int


@dataclass(frozen=True)
class CovarianceChoice:
    kind: str = "nonrobust"
    clusters: Sequence[Clusters] = ()
    corrected: bool = True  # for the number of clusters
    cluster_df: bool = True  # t tests have one degree of freedom fewer than there are clusters


@dataclass(frozen=True)
class Sandwich:
    covariance: Floats  # in the solution's basis
    n_clusters: int | None
    notes: list[Note]


def sandwich(
    rows: Rows, family: Family, solution: Solution, choice: CovarianceChoice, convention: str
) -> Sandwich:
    """bread · meat · bread. A frequency of two counts as the same row twice."""
    design, eta = solution.basis.apply(rows.design), rows.linear_predictor(solution.coefficients)
    (scores,) = row_terms(rows, family, eta, "score")
    bread = solution.inverse_information
    if convention == "statsmodels" and not family._canonical:
        bread = _inverse(design.gram(row_terms(rows, family, eta, "information", observed=True)[0]))
    n_observations = rows.totals.n_observations
    df_resid = n_observations - solution.rank
    if df_resid <= 0:
        return Sandwich(np.full_like(bread, np.nan), None, [])

    notes: list[Note] = []
    n_clusters = None
    if choice.kind == "cluster":
        meat, n_clusters = _cluster_meat(rows, design, scores, choice, notes)
        if choice.corrected and convention == "statsmodels":
            meat *= (n_observations - 1) / df_resid
    else:
        squares = per_observation(rows, scores**2)
        if choice.kind in ("HC2", "HC3"):
            (weights,) = row_terms(rows, family, eta, "information")
            leverage = weights * design.quadratic_forms(solution.inverse_information)
            squares *= _leverage_correction(per_observation(rows, leverage), choice.kind, notes)
        meat = design.gram(squares) * (n_observations / df_resid if choice.kind == "HC1" else 1.0)
    covariance = bread @ meat @ bread
    covariance = (covariance + covariance.T) / 2
    if len(choice.clusters) == 2 and np.any(
        solution.basis.covariance_to_model(covariance).diagonal() < 0
    ):
        covariance = _without_negative_part(covariance)
        message = (
            "The two-way clustered covariance had a negative variance, so its negative eigenvalues "
            "were set to zero. Clustering one way may suit these data better."
        )
        notes.append(Note(message, DataWarning))
    return Sandwich(covariance, n_clusters, notes)


def per_observation(rows: Rows, values: Floats) -> Floats:
    """Each row's value divided by its frequency."""
    if rows.frequencies is None:
        return values
    return np.divide(values, rows.frequencies, np.zeros(len(rows)), where=rows.frequencies > 0)


def _leverage_correction(leverage: Floats, kind: str, notes: list[Note]) -> Floats:
    full = leverage >= FULL_LEVERAGE
    if full.any():
        message = (
            f"Rows with a leverage of 1 ({np.count_nonzero(full):,} here) are fitted exactly and "
            f"add nothing to {kind}, so the standard errors that rest on them are too small."
        )
        notes.append(Note(message, DataWarning))
    correction = np.divide(1.0, 1 - leverage, np.zeros(len(leverage)), where=~full)
    return correction if kind == "HC2" else correction**2


def _cluster_meat(
    rows: Rows, design: Design, scores: Floats, choice: CovarianceChoice, notes: list[Note]
) -> tuple[Floats, int]:
    """Two-way: the meat of each way, less that of their intersection."""
    ways = [(1.0, clusters) for clusters in choice.clusters]
    if len(ways) == 2:
        first, second = choice.clusters
        pairs = first.codes.astype(np.int64) * second.count + second.codes
        distinct, codes = np.unique(pairs, return_inverse=True)
        ways.append((-1.0, Clusters(codes.astype(np.int32), len(distinct))))
    meat, counts = np.zeros((design.n_columns, design.n_columns)), []
    for sign, clusters in ways:
        count = int(np.count_nonzero(np.bincount(clusters.codes, rows.weights)))
        if count < 2:
            raise InputError(
                "clustered standard errors need at least two clusters, but all rows are in one. "
                "Check the groups, or use cov_type='HC1'."
            )
        counts.append(count)
        correction = count / (count - 1) if choice.corrected else 1.0
        meat += sign * correction * _outer_sums(design, scores, clusters)
    if min(counts) < _FEW_CLUSTERS:
        message = (
            f"There are only {min(counts)} clusters. With fewer than about {_FEW_CLUSTERS}, "
            "clustered standard errors tend to be too small."
        )
        notes.append(Note(message))
    return meat, min(counts)


def _outer_sums(design: Design, scores: Floats, clusters: Clusters) -> Floats:
    """Σ s s' over the clusters' score sums s, a bounded number of clusters at a time."""
    codes, batch = clusters.codes, max(1, _LARGEST_TABLE // max(design.n_columns, 1))
    if clusters.count <= batch:
        return _cross_product(design, design.group_sums(scores, codes, clusters.count))
    sizes = np.bincount(codes, minlength=clusters.count)
    alone = sizes[codes] == 1
    meat = design.gram(np.where(alone, scores**2, 0.0))
    shared = np.flatnonzero(~alone)
    batches, within = np.divmod((np.cumsum(sizes > 1) - 1)[codes[shared]], batch)
    order = np.argsort(batches, kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(batches[order])) + 1):
        if len(part):
            members = shared[part]
            sums = design.take(members).group_sums(
                scores[members], within[part].astype(np.int32), batch
            )
            meat += _cross_product(design, sums)
    return meat


def _cross_product(design: Design, sums: Floats) -> Floats:
    return Design(len(sums), (sums,), threads=design.threads).gram(np.ones(len(sums)))


def _inverse(matrix: Floats) -> Floats:
    """Of the observed information, which need not be positive definite."""
    scales = np.sqrt(np.abs(matrix.diagonal()))
    scaling = np.outer(scales, scales)
    try:
        with np.errstate(all="ignore"):
            return np.linalg.inv(matrix / scaling) / scaling
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def _without_negative_part(covariance: Floats) -> Floats:
    spread, axes = np.linalg.eigh(covariance)
    return (axes * np.maximum(spread, 0)) @ axes.T
