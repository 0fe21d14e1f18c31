"""The meat of a clustered covariance: Σ s s' over the sums s of each cluster's scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.design.numbers import is_sparse
from glmfast.design.wide_parts import has_wide_part, narrow_width, sparse_group_sums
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
    spare: int | None = None  # the clusters beyond one for each stratum, if there are strata

    @property
    def most_rank(self) -> int:
        """Of `outer`, as the sums add up to zero."""
        return self.n_clusters - 1 if self.spare is None else self.spare


def subsets(n_ways: int) -> list[tuple[int, ...]]:
    """Of the groupings, the single ones first."""
    return [own for size in range(1, n_ways + 1) for own in combinations(range(n_ways), size)]


def intersections(ways: Sequence[Clusters]) -> Iterator[Clusters]:
    return (reduce(Clusters.crossed, (ways[k] for k in own)) for own in subsets(len(ways)))


def cluster_meat(
    ways: Sequence[Grouping], corrected: bool, by_fewest: bool
) -> tuple[Floats, list[Note]]:
    """From those of all `intersections`, by inclusion and exclusion.

    Each is corrected for its own number of clusters, or as in fixest all for the fewest.
    """
    fewest = min(way.n_clusters for way in ways)
    if fewest < 2:
        raise InputError(
            "clustered standard errors need at least two clusters, but all rows are in one. "
            "Check the groups, or use cov_type='HC1'."
        )
    meat = np.zeros_like(ways[0][0])
    for own, way in zip(subsets(len(ways).bit_length()), ways, strict=True):
        count = fewest if by_fewest else way.n_clusters
        meat -= (-1) ** len(own) * (count / (count - 1) if corrected else 1.0) * way.outer
    return meat, few_notes(fewest, "clusters", "clustered")


def few_notes(count: int, units: str, kind: str) -> list[Note]:
    message = (
        f"There are only {count} {units}. With fewer than about {_FEW_CLUSTERS}, "
        f"{kind} standard errors tend to be too small."
    )
    return [Note(message, doubtful=True)] if count < _FEW_CLUSTERS else []


def outer_sums(parts: Sequence[tuple[Design, Floats]], clusters: Clusters) -> Floats:
    """A row's score is its x times a number, for each part side by side.

    A bounded number of clusters is summed at a time.
    """
    codes, width = clusters.codes, sum(design.n_columns for design, _ in parts)
    like, batch = parts[0][0], max(1, _LARGEST_TABLE // max(width, 1))
    if clusters.count <= batch:
        return _cross_product([d.group_sums(s, codes, clusters.count) for d, s in parts], like)
    sums_of: Any = Design.group_sums
    if has_wide_part(like):
        sums_of = sparse_group_sums
        if like.derived is None:  # or else the core forms every column, to derive those
            batch = _LARGEST_TABLE // max(len(parts) * narrow_width(like), 1)
        if clusters.count <= batch:
            return _cross_product([sums_of(d, s, codes, clusters.count) for d, s in parts], like)
    sizes, meat = np.bincount(codes, minlength=clusters.count), np.zeros((width, width))
    if len(parts) == 1 and (sizes == 1).any():  # clusters of one row are a weighted X'X
        ((design, scores),) = parts
        meat += design.gram(np.where(sizes[codes] == 1, scores**2, 0.0))
        sizes[sizes == 1] = 0
    shared = np.flatnonzero(sizes[codes])
    batches, within = np.divmod((np.cumsum(sizes > 0) - 1)[codes[shared]], batch)
    order = np.argsort(batches.astype(np.min_scalar_type(batches.max(initial=0))), kind="stable")
    for piece in np.split(order, np.flatnonzero(np.diff(batches[order])) + 1):
        if len(piece):
            rows, places = shared[piece], within[piece].astype(np.int32)
            sums = [sums_of(d.take(rows), s[rows], places, batch) for d, s in parts]
            meat += _cross_product(sums, like)
    return meat


@dataclass(frozen=True)
class ClusterSums:
    """Each cluster's sum by its id, for clusters that reach over the chunks of a stream."""

    ids: Any  # a pandas MultiIndex
    sums: Any  # a row for each; sparse if the design has a wide part

    @classmethod
    def of(cls, design: Design, scores: Floats, rows: Rows) -> list[ClusterSums]:
        import pandas as pd

        factors = [ids.as_factor() for ids in rows.cluster_ids]
        ways = [Clusters(factor.codes.astype(np.int32), len(factor.levels)) for factor in factors]
        sums_of: Any = sparse_group_sums if has_wide_part(design) else Design.group_sums
        tables = []
        for way, keys in zip(intersections(ways), subsets(len(ways)), strict=True):
            used = np.flatnonzero(np.bincount(way.codes, rows.weights, way.count))
            example = np.zeros(way.count, np.int64)
            example[way.codes] = np.arange(len(rows))
            ids = [pd.Index(factors[k].levels)[factors[k].codes[example[used]]] for k in keys]
            sums = sums_of(design, scores, way.codes, way.count)[used]
            tables.append(cls(pd.MultiIndex.from_arrays(ids), sums))
        return tables

    def __add__(self, other: ClusterSums) -> ClusterSums:
        from scipy import sparse

        both = self.ids.append(other.ids)
        places = both.to_frame().groupby(level=list(range(both.nlevels)), sort=False).ngroup()
        _, firsts = np.unique(places, return_index=True)
        merging = sparse.csr_array(
            (np.ones(len(both)), (places, np.arange(len(both)))), (len(firsts), len(both))
        )
        tables = self.sums, other.sums
        if any(map(is_sparse, tables)):
            stacked = sparse.vstack([sparse.csr_array(table) for table in tables], "csr")
        else:
            stacked = np.vstack(tables)
        return ClusterSums(both[firsts], merging @ stacked)

    def grouping(self) -> Grouping:
        outer = _cross_product([self.sums], Design(0))
        return Grouping(outer, len(self.ids), self.ids.get_level_values(0))


def _cross_product(tables: list[Any], like: Design) -> Floats:
    """Of the tables side by side. Of sparse ones, the columns that are well filled become dense."""
    n_rows = tables[0].shape[0]
    if not is_sparse(tables[0]):
        return Design(n_rows, tuple(tables), threads=like.threads).gram(np.ones(n_rows))
    from scipy import sparse

    table = sparse.csr_array(sparse.hstack(tables, "csr"))
    filled = np.bincount(table.indices, minlength=table.shape[1]) > n_rows / 20
    rest = table[:, np.flatnonzero(~filled)]
    rest.sum_duplicates()
    dense = (table[:, np.flatnonzero(filled)].toarray(),)
    mapping = np.argsort(np.argsort(~filled, kind="stable"))
    return Design(n_rows, dense, sparse=rest, mapping=mapping, threads=like.threads).gram(
        np.ones(n_rows)
    )
