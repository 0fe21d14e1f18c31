"""The meat of a clustered covariance: Σ s s' over the sums s of each cluster's scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.errors import InputError, Note
from glmfast.solver.rows import Clusters, Rows

# Below this many, clustered standard errors are known to be too small.
_FEW_CLUSTERS = 30
# The most cluster sums that are held at once: 16 MB for each thread.
_LARGEST_TABLE = 1 << 21


class Grouping(NamedTuple):
    outer: Floats  # Σ s s'
    n_clusters: int
    ids: Any = None  # of the clusters of a stream


def with_intersection(ways: Sequence[Clusters]) -> list[Clusters]:
    if len(ways) < 2:
        return list(ways)
    first, second = ways
    pairs = first.codes.astype(np.int64) * second.count + second.codes
    distinct, codes = np.unique(pairs, return_inverse=True)
    return [first, second, Clusters(codes.astype(np.int32), len(distinct))]


def cluster_meat(ways: Sequence[Grouping], corrected: bool) -> tuple[Floats, list[Note]]:
    """Two-way, it is that of both groupings, less their intersection."""
    fewest = min(way.n_clusters for way in ways)
    if fewest < 2:
        raise InputError(
            "clustered standard errors need at least two clusters, but all rows are in one. "
            "Check the groups, or use cov_type='HC1'."
        )
    notes = []
    if fewest < _FEW_CLUSTERS:
        message = (
            f"There are only {fewest} clusters. With fewer than about {_FEW_CLUSTERS}, "
            "clustered standard errors tend to be too small."
        )
        notes.append(Note(message, doubtful=True))
    meat = np.zeros_like(ways[0][0])
    for sign, (outer, count, _) in zip((1, 1, -1), ways, strict=False):
        meat += sign * (count / (count - 1) if corrected else 1.0) * outer
    return meat, notes


def outer_sums(parts: Sequence[tuple[Design, Floats]], clusters: Clusters) -> Floats:
    """A row's score is its x times a number, for each part side by side.

    A bounded number of clusters is summed at a time.
    """
    codes, width = clusters.codes, sum(design.n_columns for design, _ in parts)
    batch = max(1, _LARGEST_TABLE // max(width, 1))
    if clusters.count <= batch:
        return _cross_product(
            [d.group_sums(s, codes, clusters.count) for d, s in parts], parts[0][0]
        )
    sizes, meat = np.bincount(codes, minlength=clusters.count), np.zeros((width, width))
    if len(parts) == 1:  # clusters of one row are a weighted X'X
        ((design, scores),) = parts
        meat += design.gram(np.where(sizes[codes] == 1, scores**2, 0.0))
        sizes[sizes == 1] = 0
    shared = np.flatnonzero(sizes[codes])
    batches, within = np.divmod((np.cumsum(sizes > 0) - 1)[codes[shared]], batch)
    order = np.argsort(batches, kind="stable")
    for piece in np.split(order, np.flatnonzero(np.diff(batches[order])) + 1):
        if len(piece):
            rows, places = shared[piece], within[piece].astype(np.int32)
            sums = [d.take(rows).group_sums(s[rows], places, batch) for d, s in parts]
            meat += _cross_product(sums, parts[0][0])
    return meat


@dataclass(frozen=True)
class ClusterSums:
    """Each cluster's sum by its id, for clusters that reach over the chunks of a stream."""

    table: Any

    @classmethod
    def of(cls, design: Design, scores: Floats, rows: Rows) -> list[ClusterSums]:
        import pandas as pd

        factors = [ids.as_factor() for ids in rows.cluster_ids]
        ways = [Clusters(factor.codes.astype(np.int32), len(factor.levels)) for factor in factors]
        tables = []
        for way, keys in zip(with_intersection(ways), ([0], [1], [0, 1]), strict=False):
            used = np.bincount(way.codes, rows.weights, way.count) > 0
            example = np.zeros(way.count, np.int64)
            example[way.codes] = np.arange(len(rows))
            ids = [pd.Index(factors[k].levels)[factors[k].codes[example[used]]] for k in keys]
            sums = design.group_sums(scores, way.codes, way.count)[used]
            tables.append(cls(pd.DataFrame(sums, pd.MultiIndex.from_arrays(ids))))
        return tables

    def __add__(self, other: ClusterSums) -> ClusterSums:
        import pandas as pd

        both = pd.concat([self.table, other.table])
        sums = both.groupby(level=list(range(both.index.nlevels)), sort=False).sum()
        if not isinstance(sums.index, pd.MultiIndex):
            sums.index = pd.MultiIndex.from_arrays([sums.index])
        return ClusterSums(sums)

    def grouping(self) -> Grouping:
        sums, ids = self.table.to_numpy(), self.table.index.get_level_values(0)
        return Grouping(Design(len(sums), (sums,)).gram(np.ones(len(sums))), len(sums), ids)


def _cross_product(sums: list[Floats], like: Design) -> Floats:
    return Design(len(sums[0]), tuple(sums), threads=like.threads).gram(np.ones(len(sums[0])))
