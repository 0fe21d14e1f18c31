"""The Cholesky factor of A'WA + I in three stages, and its inverse where Z'WZ has entries.

The largest factor is block diagonal, and goes first. The factors that it is nested in stay so, with
a block for each level of the outermost. What is left is the border, which is dense.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.solver.mixed.structure import Blocks, RandomStructure, times_each

_LARGEST_BLOCK = 300


class NotDefinite(ArithmeticError):
    pass


class _Run(NamedTuple):
    """Blocks of one size, one after another. Each of their rows goes on with the border."""

    first: int  # variable
    place: int  # in the storage
    n_blocks: int
    size: int


class BlockPattern:
    """Where the variables of all factors but the first stand, and their entries in one storage."""

    def __init__(self, structure: RandomStructure) -> None:
        self.structure, factors = structure, structure.factors
        self.n_first = factors[0].size if factors else 0
        homes, self.border_factors = _homes(structure)
        sizes = np.bincount(homes[homes >= 0])
        is_border = homes < 0
        own_sizes = np.append(sizes, 0)[homes]
        self.order = np.lexsort((homes, own_sizes, is_border))  # the variables, as they stand
        self.n_border = int(np.count_nonzero(is_border))
        self.n_inner = len(homes) - self.n_border
        self.runs, first, place = [], 0, 0
        for size, count in zip(*np.unique(sizes[sizes > 0], return_counts=True), strict=True):
            self.runs.append(_Run(first, place, int(count), int(size)))
            first, place = first + count * size, place + count * size * (size + self.n_border)
        self.border_place, self.n_places = int(place), int(place) + self.n_border**2

    @cached_property
    def bases(self) -> Indices:
        """As in the core's `PairedRows`."""
        inner, border = self.n_inner, self.n_border
        bases = np.empty((inner + border, 2), np.int64)
        for first, place, count, size in self.runs:
            rows = np.arange(count * size)
            starts = place + rows * (size + border)
            bases[first + rows, 0] = starts - (first + rows - rows % size)
            bases[first + rows, 1] = starts + size - inner
        bases[inner:] = (self.border_place + np.arange(border) * border - inner)[:, np.newaxis]
        return bases

    def variables(self, factor: int, levels: Indices) -> Indices:
        """Where the effects of those levels stand: a row for each."""
        width, first = self.structure.factors[factor].width, self.structure.spans[factor].start
        return self._standing[
            first - self.n_first + width * levels[:, np.newaxis] + np.arange(width)
        ]

    @cached_property
    def places(self) -> Blocks:
        """In the storage, of each entry of the blocks that the first factor has no part in."""

        def of(cells: Any) -> Any:
            if cells.pair[0] == 0:
                return None
            left, right = map(self.variables, cells.pair, cells.levels)
            rows, columns = left[:, :, np.newaxis], right[:, np.newaxis]
            low, high = np.minimum(rows, columns), np.maximum(rows, columns)
            return self.bases[low, 1 * (high >= self.n_inner)] + high

        return Blocks(list(map(of, self.structure.own)), list(map(of, self.structure.crossings)))

    @cached_property
    def sparse(self) -> tuple[Indices, Indices, Any, _core.PairedRows]:
        """Of the first factor's crossings as one sparse matrix: the order of their entries in it,
        its rows' starts, its columns, and the same for the core."""
        rows, columns, width = [], [], self.structure.factors[0].width
        for cells in self.structure.crossings[: len(self.structure.factors) - 1]:
            own = (
                width * cells.levels[0][:, np.newaxis, np.newaxis] + np.arange(width)[:, np.newaxis]
            )
            both = np.broadcast_arrays(
                own, self.variables(cells.pair[1], cells.levels[1])[:, np.newaxis]
            )
            rows.append(both[0].ravel())
            columns.append(both[1].ravel())
        row, column = np.concatenate(rows), np.concatenate(columns)
        order = np.argsort(row * len(self.order) + column, kind="stable")
        starts, column = (
            np.searchsorted(row[order], np.arange(self.n_first + 1)),
            column[order].astype(np.int32),
        )
        return (
            order,
            starts,
            column,
            _core.PairedRows(starts, column, self.bases, self.n_inner, self.n_places),
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "sparse"}

    def views(self, storage: Floats) -> tuple[list[Floats], Floats]:
        """Of the runs, and of the border."""
        border = self.n_border
        runs = [
            storage[place : place + count * size * (size + border)].reshape(count, size, -1)
            for _, place, count, size in self.runs
        ]
        return runs, storage[self.border_place :].reshape(border, border)

    @cached_property
    def _standing(self) -> Indices:
        return np.argsort(self.order)


def _homes(structure: RandomStructure) -> tuple[Indices, list[int]]:
    """The block of each variable of the other factors, or -1; and the factors of the border."""
    factors, crossings = structure.factors, {cells.pair: cells for cells in structure.crossings}
    chain = [0]
    homes: dict[int, Indices] = {}
    for k in range(1, len(factors)):
        inner, outer = crossings[chain[-1], k].levels
        if np.all(inner[1:] > inner[:-1]):
            wider = {
                j: _outer_of(inner, outer, factors[chain[-1]].levels.n_levels)[own]
                for j, own in homes.items()
            }
            wider[k] = np.arange(factors[k].levels.n_levels)
            sizes = np.bincount(
                np.concatenate([own.repeat(factors[j].width) for j, own in wider.items()])
            )
            if sizes.max() <= _LARGEST_BLOCK:
                chain, homes = [*chain, k], wider
    others = list(enumerate(factors))[1:]
    found = [homes[k].repeat(f.width) if k in homes else np.full(f.size, -1) for k, f in others]
    return np.concatenate([np.empty(0, np.int64), *found]), [k for k, _ in others if k not in homes]


def _outer_of(inner: Indices, outer: Indices, n_inner: int) -> Indices:
    found = np.zeros(n_inner, np.int64)
    found[inner] = outer
    return found


class BlockCholesky:
    """Of the matrix plus I. Raises NotDefinite."""

    def __init__(self, pattern: BlockPattern, matrix: Blocks) -> None:
        self._pattern, self.log_determinant = pattern, 0.0
        own = [blocks + np.eye(blocks.shape[1]) for blocks in matrix.own]
        if own:
            self.first_roots = self._inverse_roots(own[0])
        if len(own) > 1:
            self._factor_rest(Blocks(own, matrix.crossed))
        if not math.isfinite(self.log_determinant):
            raise NotDefinite

    def solve(self, vectors: Floats) -> Floats:
        """Of a matrix with a row for each effect."""
        pattern, count = self._pattern, vectors.shape[1]
        if not vectors.size:
            return vectors
        roots, first = self.first_roots, vectors[: pattern.n_first]
        first = times_each(roots.transpose(0, 2, 1), first.reshape(len(roots), -1, count))
        solution = np.empty(vectors.shape)
        if len(vectors) > pattern.n_first:
            reduced = vectors[pattern.n_first + pattern.order] - self._sparse.T @ first.reshape(
                -1, count
            )
            solution[pattern.n_first + pattern.order] = rest = self._solve_rest(reduced)
            first -= (self._sparse @ rest).reshape(first.shape)
        solution[: pattern.n_first] = times_each(roots, first).reshape(-1, count)
        return solution

    def inverse(self) -> Blocks:
        pattern, structure = self._pattern, self._pattern.structure
        if not structure.factors:
            return Blocks([], [])
        roots = self.first_roots
        middle, crossed, own = np.eye(roots.shape[1]) + 0 * roots, [], []
        if len(structure.factors) > 1:
            storage, (order, *_, compiled) = self._inverse_of_rest(), pattern.sparse
            sampled = np.empty(len(order))
            sampled[order] = compiled.sample_products(
                self._sparse.data, storage, structure.threads
            )[0]
            ends = itertools.pairwise(np.cumsum([0, *(part.size for part in self._crossed)]))
            for cells, part, (begin, end) in zip(
                structure.crossings, self._crossed, ends, strict=False
            ):
                products, levels = sampled[begin:end].reshape(part.shape), cells.levels[0]
                firsts = np.flatnonzero(np.diff(levels, prepend=-1))
                middle[levels[firsts]] += np.add.reduceat(
                    times_each(products, part.transpose(0, 2, 1)), firsts
                )
                crossed.append(-times_each(roots[levels], products))
            own = [storage[places] for places in pattern.places.own[1:]]
            crossed += [storage[places] for places in pattern.places.crossed[len(crossed) :]]
        return Blocks(
            [times_each(times_each(roots, middle), roots.transpose(0, 2, 1)), *own], crossed
        )

    def _inverse_roots(self, blocks: Floats) -> Floats:
        roots, log_determinant = _core.inverse_roots(blocks, self._pattern.structure.threads)
        if not math.isfinite(log_determinant):
            raise NotDefinite
        self.log_determinant += log_determinant
        return roots

    def _factor_rest(self, matrix: Blocks) -> None:
        from scipy import linalg, sparse

        pattern, structure = self._pattern, self._pattern.structure
        of_first = zip(
            structure.crossings[: len(structure.factors) - 1], matrix.crossed, strict=False
        )
        turned = self.first_roots.transpose(0, 2, 1)
        self._crossed = [times_each(turned[cells.levels[0]], blocks) for cells, blocks in of_first]
        order, starts, columns, compiled = pattern.sparse
        values = np.concatenate([part.ravel() for part in self._crossed])[order]
        self._sparse = sparse.csr_array(
            (values, columns, starts), (pattern.n_first, len(pattern.order))
        )
        storage = np.zeros(pattern.n_places)
        for places, blocks in zip(
            itertools.chain(*pattern.places), itertools.chain(*matrix), strict=True
        ):
            if places is not None:
                storage[places] = blocks
        compiled.subtract_products(values, storage, structure.threads)

        runs, border = pattern.views(storage)
        self._roots = [self._inverse_roots(run[:, :, : run.shape[1]]) for run in runs]
        self._sides = [
            r.transpose(0, 2, 1) @ run[:, :, run.shape[1] :]
            for r, run in zip(self._roots, runs, strict=True)
        ]
        if pattern.n_border:
            for sides in self._sides:
                flat = sides.reshape(-1, pattern.n_border)
                border -= flat.T @ flat
            self._border, failure = linalg.lapack.dpotrf(border.T, lower=1, clean=0, overwrite_a=1)
            if failure:
                raise NotDefinite
            self.log_determinant += 2 * float(np.log(self._border.diagonal()).sum())

    def _solve_rest(self, vectors: Floats) -> Floats:
        from scipy.linalg import lapack

        pattern, count = self._pattern, vectors.shape[1]
        inner = [
            vectors[first : first + n * size].reshape(n, size, count)
            for first, _, n, size in pattern.runs
        ]
        halves = [
            roots.transpose(0, 2, 1) @ own for roots, own in zip(self._roots, inner, strict=True)
        ]
        border = vectors[pattern.n_inner :]
        if pattern.n_border:
            for sides, half in zip(self._sides, halves, strict=True):
                border -= np.einsum("nab,nak->bk", sides, half)
            border[:] = lapack.dpotrs(self._border, border, lower=1)[0]
        for own, roots, sides, half in zip(inner, self._roots, self._sides, halves, strict=True):
            own[:] = roots @ (half - sides @ border)
        return vectors

    def _inverse_of_rest(self) -> Floats:
        from scipy.linalg import lapack

        pattern = self._pattern
        runs, border = pattern.views(storage := np.empty(pattern.n_places))
        if pattern.n_border:
            border[:] = lapack.dpotri(self._border, lower=1)[0].T
        whole = np.triu(border) + np.triu(border, 1).T if runs else border
        for run, roots, sides in zip(runs, self._roots, self._sides, strict=True):
            slopes, size = roots @ sides, run.shape[1]
            pulled = (slopes.reshape(len(run) * size, len(whole)) @ whole).reshape(slopes.shape)
            run[:, :, size:] = -pulled
            run[:, :, :size] = roots @ roots.transpose(0, 2, 1) + pulled @ slopes.transpose(0, 2, 1)
        return storage
