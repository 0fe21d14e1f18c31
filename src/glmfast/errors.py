"""The error and the warnings that glmfast raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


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


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first frame outside this package, so the user sees their own line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
