"""The limits on splines and polynomials, applied before their columns are built."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence, Sized
from numbers import Real
from typing import Any

import numpy as np

from glmfast.design.memory import has_memory, out_of_memory
from glmfast.errors import InputError
from glmfast.formulas.splines import in_pieces
from glmfast.formulas.vocabulary import KNOWN, is_stateful

HIGHEST_DEGREE = 100
MOST_COLUMNS = 5000

# How many arrays of its result's size a transform holds at its peak.
_COPIES = {"bs": 2, "poly": 3, "cr": 4, "cc": 4}
_NAMES = {inspect.unwrap(KNOWN[name]): name for name in _COPIES}
_PARAMETERS = {
    name: list(inspect.signature(known).parameters)
    for name, known in KNOWN.items()
    if is_stateful(known)
}


class TooLarge(InputError):
    """The message is about a transform, and does not yet name its term."""


def call_limited(
    transform: Callable[..., Any], is_whole_term: bool, /, *arguments: Any, **keywords: Any
) -> Any:
    """Call a stateful transform, unless its result would be beyond the limits."""
    name = _NAMES.get(inspect.unwrap(transform)) if inspect.isfunction(transform) else None
    if name is not None and arguments:
        options = by_name(name, arguments) | keywords
        data = arguments[0]
        check_size(name, 1, options)
        if is_whole_term and (spline := in_pieces(transform, arguments, keywords)) is not None:
            return spline
        check_size(name, len(data) if isinstance(data, Sized) else 1, options)
        if name == "poly" and not options.get("raw") and not options["_state"]:
            _check_distinct(data, _number(options.get("degree", 1)))
    return transform(*arguments, **keywords)


def by_name(transform: str, arguments: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(_PARAMETERS[transform], arguments, strict=False))


def check_size(name: str, n_rows: int, options: Mapping[str, Any]) -> None:
    state, knots = options["_state"], options.get("knots", ())
    # What a saved model has learnt already was within the limits of its day.
    learnt = len(state.get("knots", state.get("alpha", ())))
    degree = _number(options.get("degree"))
    width = max(_number(options.get("df")), degree + np.size(knots))
    if degree > max(HIGHEST_DEGREE, learnt):
        raise TooLarge(
            f"its degree is {degree:,}, and the limit is {HIGHEST_DEGREE}. For a flexible curve, "
            "write bs(x, df=10)."
        )
    if width > max(MOST_COLUMNS, learnt):
        raise TooLarge(
            f"it has {width:,} columns, and the limit for a spline is {MOST_COLUMNS:,}. Use a "
            "smaller df, or fewer knots."
        )
    if not has_memory(size := 8 * _COPIES.get(name, 1) * width * n_rows):
        work = f"its {width:,} columns of {n_rows:,} rows"
        raise TooLarge(*out_of_memory(size, work, "Use fewer columns, or fewer rows at once.").args)


def _check_distinct(data: Any, degree: int) -> None:
    """Past that degree an orthogonal polynomial is rounding error, scaled up to look like data."""
    if np.ndim(data) != 1:
        return
    values = np.asarray(data)
    if len(np.unique(values[:1000])) <= degree and (count := len(np.unique(values))) <= degree:
        raise TooLarge(
            f"its degree is {degree}, and the limit for {count} distinct values is {count - 1}. "
            "Lower the degree."
        )


def _number(option: Any) -> int:
    """Zero for anything but a number, which the transform refuses by itself."""
    return int(option) if isinstance(option, Real) else 0  # type: ignore[call-overload]
