"""What the sources of tables share: a part is a frame, and a fit reads some of its columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from glmfast.design.columns import Column
from glmfast.design.frames import Frame
from glmfast.errors import InputError
from glmfast.sources.base import Place, Source, in_place


class TableSource(Source):
    def frames(self, names: Sequence[str], indexed: bool = False) -> Iterator[tuple[Frame, Place]]:
        """Each with at least the named columns, and if `indexed` with any index that is stored."""
        raise NotImplementedError

    def parts(self, names: Sequence[str]) -> Iterator[tuple[Any, Place]]:
        for frame, place in self.frames(names):
            yield read_columns(frame, names, place.name), place


def read_columns(frame: Frame, names: Sequence[str], place: str) -> dict[str, Column]:
    try:
        return {name: frame.column(name) for name in names}
    except InputError as error:
        raise in_place(place, error) from None


def stored_names(available: Sequence[Any], names: Sequence[str], place: str) -> list[Any]:
    """The columns as the source spells them, each once."""
    spellings = Frame({name: [name] for name in available})
    try:
        stored = list(dict.fromkeys(spellings.values(name)[0] for name in names))
    except InputError as error:
        raise in_place(place, error) from None
    for name in stored:
        if (count := available.count(name)) > 1:
            raise InputError(f"{place} has {count} columns named {name!r}. Rename them.")
    return stored
