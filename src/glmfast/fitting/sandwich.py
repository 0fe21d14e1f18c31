"""The meat of a sandwich: the scores' outer products, of single rows, clusters or periods."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, InputError, Note
from glmfast.fitting.cluster_sums import (
    ClusterSums,
    Grouping,
    cluster_meat,
    few_notes,
    intersections,
    outer_sums,
)
from glmfast.fitting.clusters import CovarianceChoice
from glmfast.fitting.options import FitOptions
from glmfast.fitting.periods import lagged_meat
from glmfast.fitting.surveys import survey_meat
from glmfast.solver.rows import Rows, add
from glmfast.solver.stream import AnyRows

# Rounding leaves a leverage of 1 about this far off.
FULL_LEVERAGE = 1 - 1e-10
KERNEL = "kernel's"  # of a meat with lags, in a message

_Parts = Sequence[tuple[Design, Floats]]  # each predictor's design and scores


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
    df: float | None = None  # of t tests, where the rows are not independent
    indefinite_as: str = ""  # what to call a kind that need not be positive definite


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
    if choice.is_stratified or choice.lag_weights:
        assert isinstance(rows, Rows)
        design, scores, _, weights = scores_of(rows)
        parts = [(design, own) for own in scores]
        of_parts = _of_strata if choice.is_stratified else _of_periods
        meat = of_parts(parts, rows, clusters, choice, rank)
        return meat._replace(information=None if weights is None else design.gram(weights))
    sums = rows.reduce(partial(_sums, clusters, scores_of, choice.kind), _plus)
    if choice.kind != "cluster":
        factor = n_observations / df_resid if choice.kind == "HC1" else 1.0
        return Meat(factor * sums.squares, [], sums.information, [])
    ways = [way.grouping() if isinstance(way, ClusterSums) else way for way in sums.clusters]
    matrix, notes = cluster_meat(ways, bool(choice.corrected), choice.counted is not None)
    if choice.corrected and (chosen.convention == "statsmodels" or choice.counted is not None):
        matrix *= (n_observations - 1) / (n_observations - (choice.counted or rank))
    ways, name = (
        ways[: len(clusters)],
        ("", "two-way clustered", "multi-way clustered")[min(len(clusters), 3) - 1],
    )
    return Meat(
        matrix, ways, sums.information, notes, min(way.n_clusters for way in ways) - 1, name
    )


def _of_strata(
    parts: _Parts, rows: Rows, ways: Sequence[Any], choice: CovarianceChoice, rank: int
) -> Meat:
    """As in R's `svyglm`, its degrees of freedom are the units, less the strata and the slopes."""
    units, strata = ways
    if strata.of_rows and rows.frequencies is not None:
        raise InputError(
            "with strata and no groups each row is one unit, so it can have no freq_weights. Pass "
            "sampling weights as var_weights."
        )
    matrix, n_units = survey_meat(parts, ways, bool(choice.corrected)), units.n_used(rows)
    spare = max(n_units - strata.n_used(rows), 1)
    df = spare + 1 - min(rank, len(matrix))
    return Meat(matrix, [Grouping(matrix, n_units, spare=spare)], None, [], df if df > 0 else spare)


def _of_periods(
    parts: _Parts, rows: Rows, ways: Sequence[Any], choice: CovarianceChoice, rank: int
) -> Meat:
    kind, periods, size = choice.kind, ways[-1], rows.totals.n_observations
    if rows.frequencies is not None and kind != "hac-groupsum":
        raise InputError(
            f"freq_weights repeat a row at one time, which cov_type={kind!r} cannot have. Use "
            "var_weights, or cov_type='hac-groupsum'."
        )
    notes, n_periods = list(periods.notes), periods.n_used(rows)
    # The independent units: those of a panel, or else the periods.
    count = ways[0].n_used(rows)
    if n_periods < 2 or (count < 2 and choice.corrected == "cluster"):
        raise InputError(
            f"cov_type={kind!r} needs at least two periods and units, but there is one."
        )
    if kind == "hac-panel":
        notes += few_notes(n_periods, "periods", "these") and few_notes(
            count, "units of few periods", "these"
        )
    else:
        notes += few_notes(n_periods, "periods", "these")
        if 2 * (lags := len(choice.lag_weights) - 1) >= n_periods:
            text = (
                f"maxlags is {lags:,}, and there are only {n_periods:,} periods. The scores of all "
                "periods sum to zero, so the standard errors are far too small. Lower maxlags."
            )
            notes.append(Note(text, DataWarning))
    matrix = lagged_meat(parts, kind, ways, choice.lag_weights)
    if choice.corrected == "hac":
        matrix *= size / (size - rank)
    elif choice.corrected:
        matrix *= count / (count - 1) * (size - 1) / (size - rank)
    groupings = [Grouping(matrix, count)] if kind == "hac-groupsum" else []
    return Meat(
        matrix,
        groupings,
        None,
        notes,
        None if kind == "HAC" or count < 2 else count - 1,
        KERNEL,
    )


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
            Grouping(outer_sums(parts, way), way.n_used(rows)) for way in intersections(clusters)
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
