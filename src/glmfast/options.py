"""Checks of options, so that every function words its refusals alike."""

import math
from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

from glmfast.errors import InputError


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """The choice that the value spells, in any letter case."""
    if isinstance(value, str) and value in choices:
        return value
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole_number(name: str, value: Any, lowest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number of at least {lowest}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> float:
    """A finite number strictly between the bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, (float, Real))
        or not above < float(value) < below
    ):
        limits = {"above": above, "below": below}
        bounds = [f" {side} {limit:g}" for side, limit in limits.items() if math.isfinite(limit)]
        raise InputError(f"{name} must be a finite number{' and'.join(bounds)}, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def named_objects(name: str, value: Any) -> Mapping[str, Any]:
    """A dict by name; empty for None."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dict such as {{'f': f}}, not a {type(value).__name__}.")
    return value


def known_options(given: Collection[str], known: Collection[str]) -> None:
    """Refuse other keywords, before any work is done."""
    for name in given:
        if name not in known:
            hint = " Use var_weights or freq_weights." if name == "weights" else ""
            raise InputError(
                f"{name!r} is not an option of this model.{hint} Its fit takes {', '.join(known)}."
            )


def threads(value: Any) -> int | None:
    """The most threads to use, or None for the default."""
    return None if value is None else min(whole_number("threads", value, 1), 4096)
