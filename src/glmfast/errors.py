"""The error and the warnings that glmfast raises, and the notes that a fit keeps."""

import sys
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
MOST_LISTED = 8


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the place."""


class Unfittable(InputError):
    """The rows could be read, but this model of them has no fit. A refit may pass that over."""


class NothingToEstimate(Unfittable):
    """Every response lies at one end of the range of means."""


class NotApplicable(InputError, AttributeError):
    """A fit has no such thing, by its kind or once loaded. So `hasattr` finds no such attribute."""


class ConvergenceWarning(UserWarning):
    """The solver stopped before it reached the optimum."""


class SeparationWarning(UserWarning):
    """Some coefficients have no finite estimate."""


class RankWarning(UserWarning):
    """The data cannot tell some columns apart."""


class BoundaryWarning(UserWarning):
    """The optimum lies on the edge of the permitted range."""


class DataWarning(UserWarning):
    """The data can be used, but probably are not what was meant."""


@dataclass(frozen=True)
class Note:
    text: str
    warning: type[Warning] | None = None
    doubtful: bool = False  # no warning is given, but it is a reason to doubt the fit


def listing(items: Sequence[str], separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    more = len(items) - MOST_LISTED
    return separator.join(items[:MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def nearest(name: str, names: Collection[str]) -> str | None:
    """The one most like the name, whatever its letter case and spaces; None if none is close."""
    bare = {bare_name(other): other for other in names}
    return next((bare[match] for match in get_close_matches(bare_name(name), bare, 1)), None)


def bare_name(name: str) -> str:
    """Without letter case, spaces or a byte-order mark."""
    name = unicodedata.normalize("NFKC", name.removeprefix("ï»¿").replace("\ufeff", ""))
    return "".join(name.casefold().replace("_", " ").split())


def did_you_mean(given: object, choices: Collection[Any]) -> str:
    by_text = {str(choice): choice for choice in choices}
    if (close := nearest(str(given), by_text)) is not None:
        return f"Did you mean {by_text[close]!r}?"
    return f"The choices are {listing([repr(choice) for choice in choices]) or 'none'}."


def known_name(kind: str, name: object, names: Collection[str]) -> str:
    """The name as text, if it is one of the model's."""
    if str(name) not in names:
        raise InputError(f"the model has no {kind} {name!r}. {did_you_mean(name, names)}")
    return str(name)


_withheld: ContextVar[list[Note] | None] = ContextVar("withheld", default=None)


@contextmanager
def withholding_warnings() -> Iterator[list[Note]]:
    """Collect what `warn` is given, in this thread alone: Python's filters are shared by all."""
    notes: list[Note] = []
    token = _withheld.set(notes)
    try:
        yield notes
    finally:
        _withheld.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn so that the user sees their own line."""
    if (withheld := _withheld.get()) is not None:
        withheld.append(Note(message, category))
    else:
        warnings.warn(message, category, stacklevel=calling_frame()[1])


def calling_frame() -> tuple[FrameType, int]:
    """The first frame outside this package, and how many calls up it is."""
    frame, level = sys._getframe(), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn_of(notes: Sequence[Note]) -> None:
    for note in notes:
        if note.warning is not None:
            warn(note.text, note.warning)
