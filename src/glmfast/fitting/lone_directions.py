"""Finds the combinations of a model's columns that are zero outside a single cluster.

Give each cluster its own mark, and weight X'X by the marks. Such a combination is an eigenvector of
that against the plain X'X, and over its rows the marks do not vary. Contrasts do not matter.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.fitting.collapse import matrix_root
from glmfast.fitting.options import FitOptions
from glmfast.fitting.sandwich import Meat, Scores
from glmfast.solver.cholesky import Cholesky
from glmfast.solver.rows import Clusters, Rows, add
from glmfast.solver.stream import AnyRows

# The fractional parts of its multiples stay as far apart as any can.
_GOLDEN = (5**0.5 - 1) / 2
_NO_VARIANCE = 1e-9
_GLIMPSE = 4096  # rows


def lone_directions(
    rows: AnyRows,
    clusters: Sequence[Any],
    meat: Meat,
    scores_of: Callable[[Rows], Scores],
    of_parameters: Callable[[Floats], Floats],
    chosen: FitOptions,
) -> Floats | None:
    """A column for each, in the solver's basis. None where the meat would show them by itself.

    It does not if few clusters make it singular anyway, if another grouping hides them, or if the
    scores do not sum to zero, as with Firth's correction.
    """
    codes: list[Callable[[Rows], Any]] = []
    for k, way in enumerate(meat.groupings):
        few = way.most_rank < len(way.outer)
        hidden = len(meat.groupings) > 1 and Cholesky.of(way.outer).smallest_pivot < _NO_VARIANCE
        if few or hidden or chosen.firth:
            codes.append(
                partial(_codes, k, clusters[k].codes if way.ids is None else None, way.ids)
            )
    if chosen.firth and not meat.groupings:
        codes.append(lambda rows: np.arange(len(rows)))
    found = [_lone(rows, scores_of, codes_of, of_parameters) for codes_of in codes]
    return np.hstack(found) if found else None


def lone_before_absorbing(rows: Rows, clusters: Sequence[Clusters]) -> Floats | None:
    """The same of X as it was given. Absorbing spreads such a column over other rows, and hides
    it."""

    def scores_of(own: Rows) -> Scores:
        return Scores(own.design, own.response[np.newaxis])

    found, some = [], np.arange(0, len(rows) if rows.n_columns else 0, len(rows) // _GLIMPSE + 1)
    ways: Sequence[Clusters | None] = list(clusters) or [None]
    for way in ways if len(some) else ():
        # Columns that two separate sets of clusters both determine rest on no single one.
        halves = (np.arange(len(some)) if way is None else way.codes[some]) % 2
        grams = (rows.design.take(some).gram(1.0 * (halves == k)) for k in range(2))
        if min(Cholesky.of(gram).smallest_pivot for gram in grams) < _NO_VARIANCE:
            codes = np.arange(len(rows)) if way is None else way.codes
            found.append(_lone(rows, scores_of, partial(_codes, 0, codes, None), np.asarray))
    return np.hstack(found) if found else None


def _lone(
    rows: AnyRows,
    scores_of: Callable[[Rows], Scores],
    codes_of: Callable[[Rows], Any],
    of_parameters: Callable[[Floats], Floats],
) -> Floats:
    grams = rows.reduce(partial(_grams, scores_of, codes_of), add)
    plain, marked, squared = map(of_parameters, grams)
    whitening = matrix_root(plain)[1]
    means, axes = np.linalg.eigh(whitening @ marked @ whitening.T)
    directions = whitening.T @ axes
    variances = np.sum(directions * (squared @ directions), axis=0) - means**2
    return directions[:, variances < _NO_VARIANCE]


def _codes(grouping: int, in_memory: Any, ids: Any, rows: Rows) -> Any:
    if ids is None:
        return in_memory
    factor = rows.cluster_ids[grouping].as_factor()
    return ids.get_indexer(list(factor.levels))[factor.codes]


def _grams(
    scores_of: Callable[[Rows], Scores], codes_of: Callable[[Rows], Any], rows: Rows
) -> tuple[Floats, ...]:
    design, scores, *_ = scores_of(rows)
    marks = codes_of(rows) * _GOLDEN % 1
    weights = (rows.prior_weights > 0) * marks ** np.arange(3)[:, np.newaxis]
    grams = design.accumulate_each(weights[:0], weights)[1]
    return tuple(np.kron(np.eye(len(scores)), gram) for gram in grams)
