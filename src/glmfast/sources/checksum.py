"""A checksum of rows that sees which values share a row, but not the order of the rows.

Integers, levels and dates are hashed, a row at a time. Floats cannot be: a query that sums them on
several threads gives other last bits each time it runs, and no rounding hides that for every value.
They are compared through sums of products instead, which move as little as the values do.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping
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
_ODD = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio: its multiples are spread evenly
_GOLDEN = 0.6180339887498949

Hashes = NDArray[np.uint64]


@dataclass(frozen=True)
class Checksum:
    """Those of parts add up to that of the whole.

    `products` has, for each column of floats or matrix, its sum and its products with the rows'
    hashes and with a mixture of all floats. `slack` is what rounding may change in them.
    """

    n_rows: int
    hashed: int
    products: Mapping[str, Floats]
    slack: Mapping[str, Floats]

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
    hashes, floats = np.zeros(n_rows, np.uint64), {}
    for position, (name, column) in enumerate(part.items()):
        values = _values(column, name)
        if values.ndim == 1 and values.dtype.kind != "f":
            _add_hashes(hashes, values, position)
        else:
            floats[name] = values
    with np.errstate(all="ignore"):
        designs, mixture = _mixed(floats, n_rows)
        if not np.isfinite(mixture.sum()):
            for position, name in enumerate(floats, len(part)):
                floats[name] = _finite(floats[name], hashes, position)
            designs, mixture = _mixed(floats, n_rows)
        _scramble(hashes)
        factors = np.stack([np.ones(n_rows), hashes.view(np.int64) * 2.0**-63, mixture])
        none = np.empty((0, n_rows))
        products = {name: d.accumulate_each(factors, none)[0] for name, d in designs.items()}
        slack = _slack(designs, floats, n_rows) if with_slack else {}
    return Checksum(n_rows, int(hashes.sum(dtype=np.uint64)), products, slack)


def count_rows(part: Mapping[str, Any]) -> int:
    first = next(iter(part.values()))
    return int(first.shape[0]) if hasattr(first, "shape") else len(first)


def _values(column: Any, name: str) -> Any:
    """Numbers that stand for the column's values."""
    if is_sparse(column):
        return design_from_matrix(column, name).sparse
    if getattr(column, "exact", None) is not None:
        column = column.exact
    if hasattr(column, "levels"):
        levels = [zlib.crc32(repr(level).encode(errors="replace")) for level in column.levels]
        return np.array([*levels, _ODD], np.uint64)[column.codes]
    if getattr(column, "gaps", None) is not None:
        return np.where(column.gaps, np.uint64(_ODD), column.values.astype(np.uint64))
    column = getattr(column, "series", column)
    values = np.asanyarray(getattr(column, "values", column))
    if values.dtype.kind in "biuf" or values.ndim > 1:
        return as_numbers(values, name)
    if values.dtype.kind in "mM":
        return values.view(np.int64)
    import pandas as pd

    return pd.util.hash_array(values.astype(str).astype(object))


def _add_hashes(hashes: Hashes, values: NDArray[Any], position: int) -> None:
    multiplier = np.uint64(pow(_ODD, position + 1, 2**64))
    hashes += np.multiply(values, multiplier, dtype=np.uint64, casting="unsafe")


def _scramble(hashes: Hashes) -> None:
    """Without it, their sum would be the same for any pairing of the columns."""
    for _ in range(2):
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(_ODD)


def _finite(values: Any, hashes: Hashes, position: int) -> Any:
    """With zero for NaN and infinity, whose places go into the hashes."""
    if is_sparse(values):
        values = values.copy()
        values.data[~np.isfinite(values.data)] = 0
        return values
    wrong = ~np.isfinite(values)
    if not wrong.any():
        return values
    _add_hashes(hashes, wrong if wrong.ndim == 1 else wrong.sum(axis=1), position)
    return np.where(wrong, 0, values)


def _mixed(floats: Mapping[str, Any], n_rows: int) -> tuple[dict[str, Design], Floats]:
    designs = {name: design_from_matrix(v, name).using_threads(1) for name, v in floats.items()}
    mixture = np.zeros(n_rows)
    for name, design in designs.items():
        mixture += design.times(_shares(name, design.n_columns))
    return designs, mixture


def _shares(name: str, width: int) -> Floats:
    """Of each column in the mixture: all differ, so that no two columns cancel."""
    return 1 + (zlib.crc32(name.encode(errors="replace")) + np.arange(width)) * _GOLDEN % 1


def _slack(
    designs: Mapping[str, Design], floats: Mapping[str, Any], n_rows: int
) -> dict[str, Floats]:
    """By the Cauchy–Schwarz inequality, from the columns' norms."""
    norms = {name: np.sqrt(d.weighted_squares(np.ones(n_rows))) for name, d in designs.items()}
    noise = {n: _ROUNDING[4 if v.dtype == np.float32 else 8] * norms[n] for n, v in floats.items()}
    mixture, its_noise = (
        sum(np.sum(_shares(name, len(own)) * own) for name, own in sizes.items())
        for sizes in (norms, noise)
    )
    return {
        name: np.stack(
            [own * n_rows**0.5, own * n_rows**0.5, own * mixture + norms[name] * its_noise]
        )
        for name, own in noise.items()
    }


def _added(first: Mapping[str, Floats], second: Mapping[str, Floats]) -> dict[str, Floats]:
    with np.errstate(all="ignore"):
        return {**first, **{name: first.get(name, 0) + sums for name, sums in second.items()}}
