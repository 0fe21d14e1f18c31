"""The meat of a sandwich: the scores' outer products, of single rows or of clusters of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.errors import Note
from glmfast.fitting.cluster_sums import (
    ClusterSums,
    Grouping,
    cluster_meat,
    outer_sums,
    with_intersection,
)
from glmfast.fitting.options import FitOptions
from glmfast.solver.rows import Rows, add
from glmfast.solver.stream import AnyRows

# Rounding leaves a leverage of 1 about this far off.
FULL_LEVERAGE = 1 - 1e-10


class Scores(NamedTuple):
    """For each predictor, a row's score is its x times a number."""

    design: Design
    values: Floats  # a row for each predictor, with the rows' weights in them
    leverages: Floats | None = None  # for HC2 and HC3
    information: Floats | None = None  # each row's observed, if the bread is to be made of it


class Meat(NamedTuple):
    matrix: Floats  # by predictor and column of the design, both ways
    groupings: list[Grouping]
    information: Floats | None
    notes: list[Note]


class _Sums(NamedTuple):
    information: Any
    squares: Any  # None for clusters
    clusters: Any  # each `Grouping`, or in a stream each cluster's sum s


def sandwich_meat(
    rows: AnyRows,
    clusters: Sequence[Any],
    scores_of: Callable[[Rows], Scores],
    chosen: FitOptions,
    rank: int,
) -> Meat:
    """With its small-sample factor. A frequency of two counts as the same row twice."""
    choice, n_observations = chosen.covariance, rows.totals.n_observations
    df_resid = n_observations - rank
    sums = rows.reduce(partial(_sums, clusters, scores_of, choice.kind), _plus)
    if choice.kind != "cluster":
        factor = n_observations / df_resid if choice.kind == "HC1" else 1.0
        return Meat(factor * sums.squares, [], sums.information, [])
    ways = [way.grouping() if isinstance(way, ClusterSums) else way for way in sums.clusters]
    matrix, notes = cluster_meat(ways, choice.corrected)
    if choice.corrected and chosen.convention == "statsmodels":
        matrix *= (n_observations - 1) / df_resid
    return Meat(matrix, ways[:2], sums.information, notes)


def _sums(
    clusters: Sequence[Any], scores_of: Callable[[Rows], Scores], kind: str, rows: Rows
) -> _Sums:
    design, scores, leverages, weights = scores_of(rows)
    information = None if weights is None else design.gram(weights)
    if rows.cluster_ids:
        return _Sums(information, None, ClusterSums.of(design, scores[0], rows))
    if kind == "cluster":
        parts = [(design, own) for own in scores]
        ways = [
            Grouping(outer_sums(parts, way), way.n_used(rows))
            for way in with_intersection(clusters)
        ]
        return _Sums(information, None, ways)
    count, width = len(scores), design.n_columns
    blocks = np.empty((count, width, count, width))
    for a in range(count):
        products = rows.per_observation(scores[: a + 1] * scores[a])
        if leverages is not None:
            slack = np.where(leverages < FULL_LEVERAGE, 1 - leverages, np.inf)
            products /= slack if kind == "HC2" else slack**2
        for b, gram in enumerate(design.accumulate_each(products[:0], products)[1]):
            blocks[a, :, b] = blocks[b, :, a] = gram
    return _Sums(information, blocks.reshape(count * width, count * width), ())


def _plus(first: _Sums, second: _Sums) -> _Sums:
    return _Sums._make((*add(first[:2], second[:2]), add(first.clusters, second.clusters)))
