"""Scans that notice when the source has changed since the first."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from glmfast import progress
from glmfast.errors import InputError
from glmfast.sources.base import Combine, Place, Source, Visit, combine_all

# For each file, chunk or partition: its rows, and a sum over its values that no order changes.
Prints = dict[str, tuple[int, int]]


class CheckedSource:
    """The same columns of a source, again and again."""

    def __init__(self, source: Source, names: Sequence[str]) -> None:
        self.source, self.names = source, names
        self.scans = 0
        self._first: Prints | None = None

    def scan(self, visit: Visit, combine: Combine) -> Any:
        self._begin()
        visit = partial(_visit, visit, self._first is not None)
        return self._checked(self.source.scan(self.names, visit, partial(_combine, combine)))

    def scan_and_keep(self, visit: Visit, combine: Combine) -> tuple[Any, Source]:
        self._begin()
        visit, combine = partial(_visit_and_keep, visit), partial(_combine, combine)
        result, kept = self.source.scan_and_keep(self.names, visit, combine)
        return self._checked(result), kept

    def _begin(self) -> None:
        self.scans += 1
        progress.begin_scan(self.scans)

    def _checked(self, outcome: Any) -> Any:
        prints, result, error = outcome or ({}, None, None)
        first = self._first = prints if self._first is None else self._first
        if _overall(prints) == _overall(first):
            if error is not None:
                raise InputError(error)
            return result
        if not prints:
            raise InputError(
                "the source gave no rows when it was scanned again. A function must return a new "
                "iterator each time, not one that is used up."
            )
        name = next(name for name in [*first, *prints] if first.get(name) != prints.get(name))
        then, now = (found.get(name, (0,))[0] for found in (first, prints))
        change = "other values" if then == now else f"{now:,} rows, and had {then:,}"
        raise InputError(
            f"the source changed between scans: {name} now has {change}. Every scan must see the "
            "same rows."
        )


def _visit(visit: Visit, again: bool, part: Any, place: Place) -> Any:
    """An error in a later scan may only be the sign of a change, so it waits for the check."""
    if part is None:
        return None
    prints = {place.name: _fingerprint(part, place)}
    try:
        return prints, visit(part, place), None
    except InputError as error:
        if not again:
            raise
        return prints, None, f"in {place.name}, {error}"


def _visit_and_keep(visit: Visit, part: Any, place: Place) -> Any:
    if part is None:
        return None, None
    result, small = visit(part, place)
    return ({place.name: _fingerprint(part, place)}, result, None), small


def _combine(combine: Combine, first: Any, second: Any) -> Any:
    prints = dict(first[0])
    for name, (rows, total) in second[0].items():
        old_rows, old_total = prints.get(name, (0, 0))
        prints[name] = old_rows + rows, (old_total + total) % 2**64
    return prints, combine_all(combine, first[1], second[1]), first[2] or second[2]


def _overall(prints: Prints) -> tuple[int, int]:
    return sum(rows for rows, _ in prints.values()), sum(t for _, t in prints.values()) % 2**64


def _fingerprint(part: Mapping[str, Any], place: Place) -> tuple[int, int]:
    n_rows = len(next(iter(part.values())))
    if place.stamp is not None:
        return n_rows, n_rows * place.stamp % 2**64
    total = 0
    for position, column in enumerate(part.values()):
        if hasattr(column, "levels"):
            hashes = [zlib.crc32(repr(level).encode()) for level in column.levels]
            own = int(np.dot(column.counts, np.array(hashes, np.int64)))
        else:
            own = _sum_of_bits(column)
        total += (2 * position + 1) * own
    return n_rows, total % 2**64


def _sum_of_bits(column: Any) -> int:
    values = np.asarray(getattr(column, "series", getattr(column, "values", column)))
    if values.dtype.kind not in "biufmM" or values.itemsize > 8:
        import pandas as pd

        values = pd.util.hash_array(values.astype(str).astype(object).ravel())
    return int(values.view(f"u{values.itemsize}").sum(dtype=np.uint64))
