"""The error and the warnings that glmfast raises, and the notes that a fit keeps."""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)
_MOST_LISTED = 8


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the place."""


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


def listing(items: Sequence[str], separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    more = len(items) - _MOST_LISTED
    return separator.join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def warn(message: str, category: type[Warning]) -> None:
    """Warn so that the user sees their own line."""
    warnings.warn(message, category, stacklevel=calling_frame()[1])


def calling_frame() -> tuple[FrameType, int]:
    """The first frame outside this package, and how many calls up it is."""
    frame, level = sys._getframe(), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level
