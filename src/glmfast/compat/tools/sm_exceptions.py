"""statsmodels' warnings and errors.

Where a script has imported statsmodels too, what is raised belongs to its class of the same name
as well, so that the script's filters and handlers work whichever it names.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from glmfast import errors
from glmfast.compat.elsewhere import refusing


class ConvergenceWarning(errors.ConvergenceWarning):
    pass


class PerfectSeparationWarning(errors.SeparationWarning):
    pass


class DomainWarning(UserWarning):
    pass


class HessianInversionWarning(UserWarning):
    pass


class SpecificationWarning(UserWarning):
    pass


class ValueWarning(UserWarning):
    pass


class PerfectSeparationError(errors.InputError):
    pass


class MissingDataError(errors.InputError):
    pass


_COUNTERPARTS: dict[Any, type[Warning]] = {
    errors.ConvergenceWarning: ConvergenceWarning,
    errors.SeparationWarning: PerfectSeparationWarning,
}
_ALIASED = "aliased and get"


def shared(own: Any) -> Any:
    theirs = getattr(sys.modules.get("statsmodels.tools.sm_exceptions"), own.__name__, None)
    return own if theirs is None else _both(own, theirs)


@cache
def _both(own: type, theirs: type) -> type:
    # It pickles as our own class, as it must to come back from another process.
    return type(own.__name__, (own, theirs), {"__reduce__": lambda self: (own, self.args)})


def warn(message: str, category: type[Warning]) -> None:
    errors.warn(message, shared(category))


@contextmanager
def translated_warnings() -> Iterator[None]:
    with errors.withholding_warnings() as notes:
        yield
    for note in notes:
        text = note.text
        if note.warning is errors.RankWarning and _ALIASED in text:
            text = (
                f"The columns are collinear:{text.partition('NaN:')[2]} Their coefficients are the "
                "smallest of many that fit alike, and mean nothing one by one."
            )
        assert note.warning is not None
        warn(text, _COUNTERPARTS.get(note.warning, note.warning))


__getattr__ = refusing(__name__)
