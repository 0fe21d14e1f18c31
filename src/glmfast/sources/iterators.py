"""Sources that hand over one frame after another: a user's function, and a polars LazyFrame."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from glmfast.design.columns import Column, Factor, Numbers
from glmfast.design.frames import Frame
from glmfast.errors import InputError
from glmfast.sources.base import Place, Places, part_rows, reading
from glmfast.sources.tables import TableSource, stored_names


class FunctionSource(TableSource):
    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._begun: Iterator[Frame] | None = None

    def names(self) -> list[str]:
        """Those of the first frame. The next scan goes on from there."""
        frames, seen = self._call(), []
        for frame in frames:
            seen.append(frame)
            if frame.names:
                self._begun = itertools.chain(seen, frames)
                return frame.names_with_index
        raise InputError("the data have no rows: the function's iterator gave no frame.")

    def frames(self, names: Sequence[str], indexed: bool = False) -> Iterator[tuple[Frame, Place]]:
        frames, self._begun, places = self._begun or self._call(), None, Places()
        for number, frame in enumerate(frames):
            if frame.n_rows:
                yield frame, places.next(f"chunk {number}", frame.n_rows)

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        for columns, place in super().parts(names):
            # Copies, since the iterator may fill the same arrays again while they are in use.
            yield {name: _copy(column) for name, column in columns.items()}, place

    def _call(self) -> Iterator[Frame]:
        result = self._function()
        if (
            isinstance(result, Mapping | str)
            or hasattr(result, "columns")
            or not hasattr(result, "__iter__")
        ):
            raise InputError(
                f"the function must return an iterator of frames, not a {type(result).__name__}."
            )
        return map(Frame, result)

    def __getstate__(self) -> dict[str, Any]:
        return {"_function": self._function, "_begun": None}


class LazyFrameSource(TableSource):
    def __init__(self, lazy: Any) -> None:
        self._lazy = lazy

    def names(self) -> list[str]:
        with reading("the LazyFrame"):
            return list(self._lazy.collect_schema().names())

    def frames(self, names: Sequence[str], indexed: bool = False) -> Iterator[tuple[Frame, Place]]:
        places, name = Places(), "the LazyFrame"
        with reading(name):
            chosen = self._lazy.select(stored_names(self.names(), names, name))
            for batch in chosen.collect_batches(chunk_size=part_rows(len(names))):
                yield Frame(batch), places.next(name, len(batch))


def _copy(column: Column) -> Column:
    if isinstance(column, Numbers):
        gaps = None if column.gaps is None else column.gaps.copy()
        return replace(column, values=column.values.copy(), gaps=gaps)
    if isinstance(column, Factor):
        return replace(column, codes=column.codes.copy())
    return replace(column, series=column.series.copy())
