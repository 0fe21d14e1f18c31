"""Keeps the first parts of a source in memory between scans, up to a budget of bytes."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from glmfast.sources.base import Combine, Place, Source, Visit

USUAL_BUDGET = 1e9


class _Kept(NamedTuple):
    part: Any
    place: Place
    size: int
    is_encoded: bool


class KeptParts(Source):
    """The same parts in the same order, so that no sum depends on the budget.

    Only files are sure to give their rows in the same order again. So they alone are kept as they
    are read, and in part. Any other source is kept once it is encoded, and if all of it fits.
    """

    def __init__(self, source: Source, budget: float) -> None:
        self._source, self._budget, self.threads = source, budget, source.threads
        self._encode: Visit | None = None
        self._kept = deque[_Kept]()
        self._room, self._is_whole, self._has_gap = budget, False, False

    def encoded(self, names: Sequence[str], encode: Visit, sizes: Sequence[float]) -> Source:
        self._encode = encode
        if not self._source.has_fixed_order and sum(sizes) > self._budget:
            self._budget = 0
        return self

    def stop_keeping(self) -> None:
        self._budget, self._kept, self._is_whole = 0, deque(), False

    def scan(self, names: Sequence[str], visit: Visit, combine: Combine) -> Any:
        return self._finished(super().scan(names, partial(self._visit, visit), combine))

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        """Each visit keeps its part anew, so that one which is encoded replaces what it was."""
        earlier, was_whole = self._kept, self._is_whole
        if not (was_whole or self._source.has_fixed_order):
            earlier.clear()
        self._kept, self._is_whole, self._has_gap = deque(), False, False
        self._room = self._budget - sum(kept.size for kept in earlier)
        places = [kept.place for kept in earlier]
        while earlier:
            place = earlier[0].place
            yield earlier.popleft(), place
        if not was_whole:
            for part, place in self._source.parts_after(names, places):
                yield _Kept(part, place, 0, False), place

    def _visit(self, visit: Visit, kept: _Kept, place: Place) -> Any:
        part, is_encoded = kept.part, self._encode is not None
        if self._encode is not None and not kept.is_encoded:
            part = self._encode(part, place)
        self._room += kept.size
        if self._budget and not self._has_gap and (is_encoded or self._source.has_fixed_order):
            size = kept.size if kept.is_encoded else size_of(part)
            if size <= self._room:
                self._room -= size
                self._kept.append(_Kept(part, place, size, is_encoded))
                return visit(part, place)
        self._has_gap = True
        return visit(part, place)

    def _finished(self, result: Any) -> Any:
        self._is_whole = bool(self._kept) and not self._has_gap
        if self._has_gap and self._encode is not None and not self._source.has_fixed_order:
            self.stop_keeping()
        return result


def size_of(value: Any, seen: set[int] | None = None) -> int:
    """The bytes of the arrays in it."""
    seen = set() if seen is None else seen
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes if all(value.strides) else 0  # a constant column takes no room
    if hasattr(value, "memory_usage"):  # a pandas Series
        return int(value.memory_usage(index=False, deep=True))
    inner: Any = ()
    if isinstance(value, Mapping):
        inner = value.values()
    elif isinstance(value, tuple | list):
        inner = value
    elif dataclasses.is_dataclass(value) or hasattr(value, "nnz"):
        inner = vars(value).values()
    return sum(size_of(own, seen) for own in inner if not isinstance(own, str | int | float))
