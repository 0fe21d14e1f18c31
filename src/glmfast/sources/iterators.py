"""Sources that hand over one frame after another: a user's function, and a polars LazyFrame."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from glmfast.design.columns import Column, Factor, Numbers
from glmfast.design.frames import Frame
from glmfast.errors import InputError
from glmfast.sources.base import Place, Places, Source, in_place, part_rows


class FunctionSource(Source):
    def __init__(self, function: Callable[[], Any]) -> None:
        self._function = function
        self._begun: Iterator[Frame] | None = None

    def names(self) -> list[str]:
        """Those of the first frame. The next scan goes on from there."""
        frames, seen = self._frames(), []
        for frame in frames:
            seen.append(frame)
            if frame.names:
                self._begun = itertools.chain(seen, frames)
                return frame.names
        raise InputError("the data have no rows: the function's iterator gave no frame.")

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        frames, self._begun, places = self._begun or self._frames(), None, Places()
        for number, frame in enumerate(frames):
            if frame.n_rows:
                name = f"chunk {number}"
                # Copies, since the iterator may fill the same arrays again while they are in use.
                columns = {key: _copy(c) for key, c in read_columns(frame, names, name).items()}
                yield columns, places.next(name, frame.n_rows)

    def _frames(self) -> Iterator[Frame]:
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


class LazyFrameSource(Source):
    def __init__(self, lazy: Any) -> None:
        self._lazy = lazy

    def names(self) -> list[str]:
        with reading("the LazyFrame"):
            return list(self._lazy.collect_schema().names())

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        places, name = Places(), "the LazyFrame"
        with reading(name):
            chosen = self._lazy.select(stored_names(self.names(), names, name))
            for batch in chosen.collect_batches(chunk_size=part_rows(len(names))):
                yield read_columns(Frame(batch), names, name), places.next(name, len(batch))


def read_columns(frame: Frame, names: Sequence[str], place: str) -> dict[str, Column]:
    try:
        return {name: frame.column(name) for name in names}
    except InputError as error:
        raise in_place(place, error) from None


def stored_names(available: Sequence[Any], names: Sequence[str], place: str) -> list[Any]:
    """The columns as the source spells them."""
    spellings = Frame({name: [name] for name in available})
    try:
        return [spellings.values(name)[0] for name in names]
    except InputError as error:
        raise in_place(place, error) from None


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and few of them name it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{name} cannot be read: {error}") from error


def _copy(column: Column) -> Column:
    if isinstance(column, Numbers):
        return replace(column, values=column.values.copy())
    return replace(column, codes=column.codes.copy()) if isinstance(column, Factor) else column
