"""A checksum of rows that sees which values share a row, but not the order of the rows.

Integers, levels and dates are hashed, a row at a time. Floats cannot be: a query that sums them on
several threads gives other last bits each time it runs, and no rounding hides that for every value.
They are compared through sums of products instead, which move as little as the values do.
"""

from __future__ import annotations

import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.design.numbers import as_numbers, is_sparse
from glmfast.design.tables import design_from_matrix

# How far a float may move, relative to the size of its column, by its bytes: what rounding can
# add up to in a sum of a million values.
_ROUNDING = {8: 1e-11, 4: 1e-6}
# Odd, and the golden ratio's share of 2⁶⁴ and 2³², so that their multiples are spread evenly.
_ODD_64, _ODD_32 = 0x9E3779B97F4A7C15, 0x9E3779B9
# A column that is shuffled loses its tie to these many floats, which may include a constant.
_MIXED = 3
_BLOCK_ROWS = 1 << 15  # so that what is computed from a block stays in cache

Hashes = NDArray[np.uint32]
Whole = dict[int, NDArray[Any]]  # the columns that are hashed, by their position
Sums = Mapping[tuple[str, ...], Floats]


@dataclass(frozen=True)
class Checksum:
    """Those of parts add up to that of the whole.

    `products` has the sums of each float column times the rows' hashes, and times a mixture
    of the first floats. It goes by the names of those columns, since a gap can make floats of
    one part's integers. `slack` is what rounding may change in the products.
    """

    n_rows: int
    hashed: int
    products: Sums
    slack: Sums

    def plus(self, other: Checksum) -> Checksum:
        return Checksum(
            self.n_rows + other.n_rows,
            (self.hashed + other.hashed) % 2**64,
            _added(self.products, other.products),
            _added(self.slack, other.slack),
        )

    def matches(self, later: Checksum) -> bool:
        """Only this one needs its slack."""
        if (self.n_rows, self.hashed) != (later.n_rows, later.hashed):
            return False
        with np.errstate(all="ignore"):  # values that overflow here are refused by the fit
            return self.products.keys() == later.products.keys() and not any(
                (np.abs(products - later.products[name]) > self.slack[name]).any()
                for name, products in self.products.items()
            )


NO_ROWS = Checksum(0, 0, {}, {})


def checksum_of_stamp(n_rows: int, stamp: int) -> Checksum:
    return Checksum(n_rows, n_rows * stamp % 2**64, {}, {})


def checksum_of(part: Mapping[str, Any], with_slack: bool) -> Checksum:
    """A part holds columns of a table, or blocks of arrays."""
    n_rows = count_rows(part)
    if not n_rows:
        return NO_ROWS
    whole, floats = {}, {}
    for position, (name, column) in enumerate(part.items()):
        values = _values(column, name)
        if values.ndim == 1 and values.dtype.kind != "f":
            whole[position] = values
        else:
            floats[name] = values
    if not floats:
        return Checksum(n_rows, int(_hashes(whole, slice(None)).sum(dtype=np.uint64)), {}, {})
    with np.errstate(all="ignore"):
        design = _side_by_side(floats.values(), n_rows)
        hashed, products = _sums(design, whole)
        if not np.isfinite(products).all():
            finite = [_finite(v, whole, k) for k, v in enumerate(floats.values(), len(part))]
            design = _side_by_side(finite, n_rows)
            hashed, products = _sums(design, whole)
        names = tuple(floats)
        slack = {names: _slack(design)} if with_slack else {}
    return Checksum(n_rows, hashed, {names: products}, slack)


def count_rows(part: Mapping[str, Any]) -> int:
    first = next(iter(part.values()))
    return int(first.shape[0]) if hasattr(first, "shape") else len(first)


def _values(column: Any, name: str) -> Any:
    """Numbers that stand for the column's values."""
    if is_sparse(column):
        return design_from_matrix(column, name).sparse if name == "exog" else column.toarray()
    if getattr(column, "exact", None) is not None:
        column = column.exact
    if hasattr(column, "levels"):
        from glmfast.design.columns import look_up

        levels = [zlib.crc32(repr(level).encode(errors="replace")) for level in column.levels]
        return look_up(np.array([*levels, 1], np.uint32).view(np.int32), column.codes)
    if getattr(column, "gaps", None) is not None:
        return np.where(column.gaps, np.uint64(_ODD_64), column.values.astype(np.uint64))
    if hasattr(column, "series"):
        values = getattr(column.series.array, "asi8", column.series)  # dates as integers
    else:
        values = getattr(column, "values", column)
    values = np.asanyarray(values)
    if values.dtype.kind in "biuf" or values.ndim > 1:
        return as_numbers(values, name)
    if values.dtype.kind in "mM":
        return values.view(np.int64)
    import pandas as pd

    return pd.util.hash_array(values.astype(str).astype(object))


def _hashes(whole: Whole, rows: slice) -> Hashes:
    """One for each row; or, without a column to hash, one for all."""
    hashes = np.ones(len(next(iter(whole.values()))[rows]) if whole else 1, np.uint32)
    for position, column in whole.items():
        values = column[rows]
        if values.itemsize > 4:
            values = values.view(np.uint64) * np.uint64(_ODD_64)
            values >>= np.uint64(32)
        multiplier = np.uint32(pow(_ODD_32, position + 1, 2**32))
        hashes += np.multiply(values, multiplier, dtype=np.uint32, casting="unsafe")
    for _ in range(2):  # or else their sum would be the same for any pairing of the columns
        hashes ^= hashes >> np.uint32(16)
        hashes *= np.uint32(_ODD_32)
    return hashes


def _finite(values: Any, whole: Whole, position: int) -> Any:
    """With zero for NaN and infinity, whose places join the columns that are hashed."""
    if is_sparse(values):
        values = values.copy()
        values.data[~np.isfinite(values.data)] = 0
        return values
    wrong = ~np.isfinite(values)
    if not wrong.any():
        return values
    whole[position] = wrong if wrong.ndim == 1 else wrong.sum(axis=1)
    return np.where(wrong, 0, values)


def _side_by_side(floats: Collection[Any], n_rows: int) -> Design:
    dense = tuple(values for values in floats if not is_sparse(values))
    return Design(n_rows, dense, sparse=next(filter(is_sparse, floats), None), threads=1)


def _sums(design: Design, whole: Whole) -> tuple[int, Floats]:
    """That of the hashes, and the products."""
    hashed, products = 0, np.zeros((2, design.n_columns))
    shares = _shares(design)
    mixed = _first_columns(design, len(shares))
    for start in range(0, design.n_rows, _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block, hashes = design.take(rows), _hashes(whole, rows)
        factors = np.empty((2, block.n_rows))
        factors[0], factors[1] = hashes * 2.0**-32, mixed.take(rows).times(shares)
        hashed += int(hashes.sum(dtype=np.uint64)) * (block.n_rows // len(hashes))
        products += block.accumulate_each(factors, factors[:0])[0]
    return hashed, products


def _first_columns(design: Design, count: int) -> Design:
    """As views: the core would read whole rows of a matrix to select a few of its columns."""
    columns = [c for part in design.dense for c in part.reshape(len(part), -1).T[:count]]
    if len(columns) < count:
        return design.select(np.arange(count))
    return Design(design.n_rows, tuple(columns[:count]), threads=1)


def _shares(design: Design) -> Floats:
    """Of the first columns in the mixture: in no simple ratio, so that they do not cancel."""
    return np.sqrt(np.arange(min(design.n_columns, _MIXED), dtype=np.float64) + 1)


def _slack(design: Design) -> Floats:
    """By the Cauchy–Schwarz inequality, from the columns' norms."""
    norms = np.sqrt(design.weighted_squares(np.ones(design.n_rows)))
    rounding = [
        np.full(part[:1].size, _ROUNDING[4 if part.dtype == np.float32 else 8])
        for part in design.dense
    ]
    if design.sparse is not None:
        rounding.append(np.full(design.sparse.shape[1], _ROUNDING[8]))
    noise, shares = np.concatenate(rounding) * norms, _shares(design)
    mixture, its_noise = shares @ norms[:_MIXED], shares @ noise[:_MIXED]
    return np.stack([noise * design.n_rows**0.5, noise * mixture + norms * its_noise])


def _added(first: Sums, second: Sums) -> Sums:
    with np.errstate(all="ignore"):
        return {**first, **{names: first.get(names, 0) + sums for names, sums in second.items()}}
