"""What every source does: apply a function to each of its parts, and combine the results."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from glmfast import progress
from glmfast.errors import InputError

Combine = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Place:
    """Where a part lies in its source."""

    name: str  # of its file, chunk or partition, as a message should say it
    number: int
    first_row: int = 0  # within that file
    share: float = 1.0  # roughly the most that it can be of all rows
    stamp: int | None = None  # changes when the file does, which spares a look at its values


Visit = Callable[[Any, Place], Any]


class Source:
    """Subclasses give `parts`. A part of a table is a dict of the columns that were asked for."""

    threads: int | None = None  # for the work on one part; None for the default
    has_fixed_order = False  # whether every scan is sure to give the same parts in the same order

    def names(self) -> list[str]:
        raise NotImplementedError

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        raise NotImplementedError

    def parts_after(
        self, names: Sequence[str], known: Sequence[Place]
    ) -> Iterator[tuple[Any, Place]]:
        """Without the first ones, of which only a source with a fixed order may be given any."""
        assert not known
        return self.parts(names)

    def kept(self, budget: float) -> Source | None:
        """A source's own way to keep so many bytes of its parts between scans, if it has one."""
        return None

    def encoded(self, names: Sequence[str], encode: Visit, sizes: Sequence[float]) -> Source:
        """Of a source that keeps its parts: one whose parts are what `encode` makes of these.

        `sizes` estimates their bytes, for each file, chunk or partition.
        """
        raise NotImplementedError

    def stop_keeping(self) -> None:
        """Frees what is kept. Later scans read the source again."""

    def scan(self, names: Sequence[str], visit: Visit, combine: Combine) -> Any:
        """The results combined in order, less those that are None.

        One thread works on a part while this one reads the next, so a user's iterator stays on the
        thread that made it.
        """
        total, waiting = None, deque[Future[Any]]()
        with ThreadPoolExecutor(1, "glmfast") as worker:
            for part, place in self.parts(names):
                waiting.append(worker.submit(visit_part, visit, part, place))
                while len(waiting) > 2:
                    total = combine_all(combine, total, waiting.popleft().result())
            return combine_all(combine, total, *(future.result() for future in waiting))

    def scan_and_keep(
        self, names: Sequence[str], visit: Visit, combine: Combine
    ) -> tuple[Any, Source]:
        """As `scan` where `visit` returns a result and a small part to keep; and those parts."""
        kept = []

        def visit_and_keep(part: Any, place: Place) -> Any:
            result, small = visit(part, place)
            if small is not None:
                kept.append((small, place))
            return result

        return self.scan(names, visit_and_keep, combine), HeldParts(kept)


class HeldParts(Source):
    def __init__(self, parts: list[tuple[Any, Place]]) -> None:
        self._parts = parts

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        return iter(self._parts)

    def scan(self, names: Sequence[str], visit: Visit, combine: Combine) -> Any:
        return combine_all(combine, *(visit_part(visit, *held) for held in self._parts))


class Places:
    """Numbers the parts of one scan, and shows its progress."""

    def __init__(self) -> None:
        self._number = self._rows = self._first_row = 0
        self._name = ""

    def next(self, name: str, n_rows: int, stamp: int | None = None) -> Place:
        self._first_row *= name == self._name
        self._rows += n_rows
        place = Place(name, self._number, self._first_row, n_rows / max(self._rows, 1), stamp)
        self._name, self._number, self._first_row = name, self._number + 1, self._first_row + n_rows
        progress.read_rows(n_rows)
        return place


def part_rows(n_columns: int) -> int:
    """Few enough to keep several parts in memory, and enough to hide the Python spent on each."""
    return 7_000_000 // max(n_columns, 13)


def visit_part(visit: Visit, part: Any, place: Place) -> Any:
    try:
        return visit(part, place)
    except InputError as error:
        raise in_place(place.name, error) from error.__cause__


def in_place(name: str, error: InputError) -> InputError:
    return InputError(f"in {name}, {error}")


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and few of them name it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be read: {error}") from error


def combine_all(combine: Combine, *results: Any) -> Any:
    total = None
    for result in results:
        if result is not None:
            total = result if total is None else combine(total, result)
    return total
