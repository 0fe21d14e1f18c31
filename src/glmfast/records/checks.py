"""The pieces that a schema is declared with. A check is given a JSON value and its place."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from glmfast.plain import from_plain, to_plain

Check = Callable[[Any, str], None]
_Built = TypeVar("_Built")
_LARGEST = 2**63 - 1


class Damage(ValueError):
    """A record is not as glmfast writes it. The message completes "the file is damaged: "."""


def require(condition: object, cause: str) -> None:
    if not condition:
        raise Damage(cause)


@dataclass(frozen=True)
class Entry:
    """`attribute` is the field of a class that holds the value, where it is not named as the key.

    An entry that is added to a released format must be optional, and its field have a default.
    """

    check: Check
    optional: bool = False
    attribute: str | None = None


class Section:
    """A JSON object with these keys and no others."""

    def __init__(self, **entries: Check | Entry) -> None:
        self.entries = {key: e if isinstance(e, Entry) else Entry(e) for key, e in entries.items()}

    def __call__(self, value: Any, place: str) -> None:
        _expect(type(value) is dict, value, place, "an object")
        where = f" in {place}" if place else ""
        for key, entry in self.entries.items():
            if key in value:
                entry.check(value[key], f"{place}.{key}".removeprefix("."))
            else:
                require(entry.optional, f"it lacks {key!r}{where}")
        for key in value:
            require(key in self.entries, f"it has the unknown key {key!r}{where}")

    def plus(self, **entries: Check | Entry) -> Section:
        return Section(**{**self.entries, **entries})

    def without(self, *keys: str) -> Section:
        return Section(**{key: entry for key, entry in self.entries.items() if key not in keys})

    def write(self, instance: Any) -> dict[str, Any]:
        return {key: to_plain(getattr(instance, name)) for key, name in self._attributes().items()}

    def read(self, kind: Callable[..., _Built], record: Mapping[str, Any]) -> _Built:
        names = self._attributes()
        return kind(**{names[key]: from_plain(record[key]) for key in names if key in record})

    def _attributes(self) -> dict[str, str]:
        return {key: entry.attribute or key for key, entry in self.entries.items()}


def satisfying(wanted: str, test: Callable[[Any], object]) -> Check:
    def check(value: Any, place: str) -> None:
        _expect(test(value), value, place, wanted)

    return check


def _expect(holds: object, value: Any, place: str, wanted: str) -> None:
    if not holds:
        shown = repr(value)
        raise Damage(f"{place} must be {wanted}, but it is {shown[:60]}{shown[60:] and '...'}")


def _is_finite(value: Any) -> bool:
    if type(value) is int:
        return value.bit_length() < 1024
    return type(value) is float and math.isfinite(value)


def _is_number(value: Any) -> bool:
    return _is_finite(value) or value in ({"float": "nan"}, {"float": "inf"}, {"float": "-inf"})


TEXT = satisfying("text", lambda value: type(value) is str)
FLAG = satisfying("true or false", lambda value: type(value) is bool)
COUNT = satisfying("a count", lambda value: type(value) is int and 0 <= value <= _LARGEST)
FINITE = satisfying("a finite number", _is_finite)
POSITIVE = satisfying("a positive number", lambda value: _is_finite(value) and value > 0)
NUMBER = satisfying("a number", _is_number)  # or NaN, or an infinity
LEVEL = satisfying("a level", lambda value: type(value) in (str, bool, int) or _is_number(value))


def between(low: float, high: float) -> Check:
    wanted = f"a number from {low} to {high}"
    return satisfying(wanted, lambda value: _is_finite(value) and low <= value <= high)


def one_of(*choices: str | None) -> Check:
    return satisfying(" or ".join(map(repr, choices)), lambda value: value in choices)


def or_null(check: Check) -> Check:
    return lambda value, place: None if value is None else check(value, place)


def chosen(choose: Callable[[Any], Check]) -> Check:
    """For a value of several forms: `choose` gives the check that suits it."""
    return lambda value, place: choose(value)(value, place)


def list_of(check: Check) -> Check:
    def check_each(value: Any, place: str) -> None:
        _expect(type(value) is list, value, place, "a list")
        for position, item in enumerate(value):
            check(item, f"{place}[{position}]")

    return check_each


def object_of(check: Check) -> Check:
    """With any keys."""

    def check_each(value: Any, place: str) -> None:
        _expect(type(value) is dict, value, place, "an object")
        for key, item in value.items():
            check(item, f"{place}.{key}")

    return check_each


def tuple_of(check: Check) -> Check:
    return Section(tuple=list_of(check))


def pairs_of(section: Section) -> Check:
    """A dict with text for keys, in the form that `to_plain` gives it."""

    def is_pair(pair: Any) -> bool:
        return type(pair) is list and len(pair) == 2 and type(pair[0]) is str

    def check(value: Any, place: str) -> None:
        Section(pairs=list_of(satisfying("a key and a value", is_pair)))(value, place)
        section(dict(value["pairs"]), place)

    return check


def plain_value(value: Any, place: str) -> None:
    """Anything that `to_plain` writes."""
    try:
        from_plain(value)
    except (ValueError, TypeError, OverflowError) as error:
        raise Damage(f"{place} cannot be read: {error}") from None


def matrix(value: Any, place: str) -> None:
    """Its bytes are decoded only when it is read, as a covariance may have gigabytes of them."""
    Section(shape=list_of(COUNT), base64=TEXT)(value, place)
    _expect(len(value["shape"]) == 2, value["shape"], f"{place}.shape", "two counts")
    length = 4 * ((8 * math.prod(value["shape"]) + 2) // 3)
    require(len(value["base64"]) == length, f"{place} does not have the size of its shape")
