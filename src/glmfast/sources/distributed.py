"""Dask collections. Each partition is visited where it lies, and Dask does all the scheduling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from operator import itemgetter
from typing import Any

import dask

from glmfast.design.frames import Frame
from glmfast.design.numbers import is_sparse
from glmfast.errors import InputError
from glmfast.sources.base import Combine, Place, Source, Visit, combine_all, reading, visit_part
from glmfast.sources.tables import read_columns, stored_names

_BRANCHING = 8  # results that one task combines


class Partitions(Source):
    """Of any Dask tasks."""

    threads = 1  # Dask runs a task on each core

    def __init__(self, tasks: Sequence[Any] = ()) -> None:
        self._tasks = list(tasks)

    def tasks(self, names: Sequence[str]) -> list[Any]:
        return self._tasks

    def kept(self, budget: float) -> Source:
        return KeptPartitions(self, budget)

    def scan(self, names: Sequence[str], visit: Visit, combine: Combine) -> Any:
        tasks = self.tasks(names)
        return _compute(_tree(_visits(tasks, visit), combine), tasks)

    def scan_and_keep(
        self, names: Sequence[str], visit: Visit, combine: Combine
    ) -> tuple[Any, Source]:
        tasks = self.tasks(names)
        with _naming_unreadable(tasks):
            visits = dask.persist(*_visits(tasks, visit))
        results = [dask.delayed(itemgetter(0))(pair) for pair in visits]
        kept = Partitions([dask.delayed(itemgetter(1))(pair) for pair in visits])
        return _compute(_tree(results, combine), tasks), kept


class KeptPartitions(Partitions):
    """The first encoded partitions stay on the workers, which make them again if one is lost."""

    def __init__(self, source: Partitions, budget: float) -> None:
        super().__init__()
        self._source, self._budget = source, budget
        self._kept: Sequence[Any] = ()

    def tasks(self, names: Sequence[str]) -> list[Any]:
        self._tasks = self._tasks or self._source.tasks(names)
        return [*self._kept, *self._tasks[len(self._kept) :]]

    def encoded(self, names: Sequence[str], encode: Visit, sizes: Sequence[float]) -> Source:
        raw = self.tasks(names)
        self._tasks, n_kept = _visits(raw, encode), 0
        if self._budget:
            n_kept = sum(total <= self._budget for total in accumulate(sizes))
            n_kept = len(raw) if n_kept == len(sizes) else n_kept  # empty ones have no size
        with _naming_unreadable(raw):
            self._kept = dask.persist(*self._tasks[:n_kept])
        return self

    def stop_keeping(self) -> None:
        self._kept = ()


class DaskFrameSource(Partitions):
    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def names(self) -> list[str]:
        return [str(name) for name in self._frame.columns]

    def tasks(self, names: Sequence[str]) -> list[Any]:
        stored = stored_names(list(self._frame.columns), names, "the Dask DataFrame")
        read = dask.delayed(partial(_read_partition, tuple(names)))
        return [read(part, number) for number, part in enumerate(self._frame[stored].to_delayed())]


def array_source(arrays: Mapping[str, Any]) -> Partitions:
    """Parts that are dicts of blocks, with the rows of `exog`'s chunks and all columns."""
    import dask.array as da

    arrays = {role: da.asarray(values) for role, values in arrays.items()}
    exog = arrays["exog"]
    blocks = {}
    for role, values in arrays.items():
        known = not any(size != size for size in (values.shape[0], exog.shape[0]))
        if (
            (values.shape[0] != exog.shape[0])
            if known
            else values.numblocks[0] != exog.numblocks[0]
        ):
            raise InputError(
                f"the lengths differ: exog has {exog.shape[0]:,} rows, but {role} has "
                f"{values.shape[0]:,}. If one is unknown, call compute_chunk_sizes() first."
            )
        values = with_whole_rows(values)
        blocks[role] = (
            (values.rechunk({0: exog.chunks[0]}) if known else values).to_delayed().ravel()
        )
    parts = zip(*blocks.values(), strict=True)
    return Partitions(
        [dask.delayed(dict)(**dict(zip(blocks, part, strict=True))) for part in parts]
    )


def with_whole_rows(array: Any) -> Any:
    """A Dask array whose blocks have all its columns."""
    if is_sparse(array._meta):
        from scipy import sparse

        array = array.map_blocks(sparse.csr_matrix)  # the one kind that every Dask can cut and join
    return array.rechunk(dict.fromkeys(range(1, array.ndim), -1))


def _read_partition(names: Sequence[str], partition: Any, number: int) -> Any:
    return read_columns(Frame(partition), names, f"partition {number}") if len(partition) else None


def _visit_if_any(visit: Visit, part: Any, number: int, count: int) -> Any:
    return visit_part(visit, part, Place(f"partition {number}", number, 0, 1 / count))


def _visits(tasks: Sequence[Any], visit: Visit) -> list[Any]:
    shared = dask.delayed([visit], traverse=False)[0]  # sent once, rather than with each task
    return [
        dask.delayed(_visit_if_any)(shared, task, k, len(tasks)) for k, task in enumerate(tasks)
    ]


def _tree(results: list[Any], combine: Combine) -> Any:
    """Its shape depends on the number of partitions alone, so the sums have the same bits."""
    join = dask.delayed(partial(combine_all, combine))
    while len(results) > 1:
        results = [join(*results[k : k + _BRANCHING]) for k in range(0, len(results), _BRANCHING)]
    return results[0]


def _compute(result: Any, tasks: Sequence[Any]) -> Any:
    with _naming_unreadable(tasks):
        return result.compute()


@contextmanager
def _naming_unreadable(tasks: Sequence[Any]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:
        for number, task in enumerate(tasks):
            with reading(f"partition {number}"):
                dask.delayed(type)(task).compute()
        raise
