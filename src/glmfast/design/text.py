"""Tells text that names groups from text that was meant to be something else."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from glmfast.design.columns import Factor, Level
from glmfast.design.inputs import RowLabels
from glmfast.errors import DataWarning, InputError, Note, listing

# Up to this many short whole numbers are taken for codes.
_FEW_CODES = 20
_CODE = re.compile(r"-?\d{1,4}")
_MONEY = r"(?:[$€£¥₹]\s?)?"
_NUMBER = re.compile(
    rf"[(<>]?\s?{_MONEY}[-+−]?{_MONEY}[.,]?\d+(?:[\s,.'’_]\d+)*[.,]?(?:[eE][-+]?\d+)?"
    r"(?:\s?[%‰$€£¥₹]|-)?\)?"
)
_MEASURE = re.compile(rf"{_NUMBER.pattern}\s[^\W\d]{{1,3}}")  # "12 kg"
_DATE = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})(?:[T ].*)?")
# A terminal's colours, HTML tags, control characters and those of zero width.
_UNPRINTED = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\x00-\x08\x0e-\x1f\x7f\xad\u200b-\u200f\u2060\ufeff]"
)
_FOR_MISSING = {"", "-", "--", "–", "—", "−", ".", "?", "#n/a", "n/a", "n.a.", "na", "nan", "null"}


def refuse_disguised(
    factor: Factor,
    name: str,
    labels: RowLabels | Callable[[Level], str],
    may_be_factor: bool = True,
) -> None:
    """Raise InputError if a column of text holds numbers or dates.

    `labels` may be a function that says where a level occurs.
    """
    if factor.declared:
        return
    levels = [str(level) for level in factor.used_levels]
    gaps = [level for level in levels if level.strip().casefold() in _FOR_MISSING]
    many = len(levels) > _FEW_CODES

    def matching(test: Callable[[str], object]) -> list[str]:
        found = [level for level in levels if test(level.strip())]
        return found if 2 * len(found) > len(levels) - len(gaps) else []

    def example(level: str) -> str:
        if callable(labels):
            return f"{level!r} in {labels(level)}"
        if level not in factor.used_levels:
            return f"{level!r} in a row that is left out"
        return f"{level!r} in row {labels.position(factor.first_row_of(level))}"

    on_purpose = f" If it is meant as a factor of {len(levels):,} levels, write C({quoted(name)})."
    on_purpose *= may_be_factor
    if many and (dates := matching(_DATE.fullmatch)):
        raise InputError(
            f"{name!r} is text that holds dates, such as {example(dates[0])}. Convert it with "
            f"pandas.to_datetime and derive a number from it.{on_purpose}"
        )
    numbers = matching(lambda text: _NUMBER.fullmatch(text) or (many and _MEASURE.fullmatch(text)))
    codes = len(numbers) <= _FEW_CODES and all(_CODE.fullmatch(n.strip()) for n in numbers)
    if numbers and (gaps or not codes):
        # The value to show is one that kept the column from being read as numbers, even if its
        # row is left out for another reason.
        unused = sorted(set(map(str, factor.levels)).difference(levels))
        odd = [*sorted(set(levels).difference(numbers)), *filter(_not_plain, [*numbers, *unused])]
        shown = (odd or numbers)[0]
        raise InputError(
            f"{name!r} is text, but it seems to hold numbers; it has {example(shown)}. Convert it "
            f"to numbers, with NaN for what is missing.{on_purpose}"
        )


def similar_levels(levels: Sequence[Level], name: str) -> list[Note]:
    """A warning of levels that are probably one level, typed in several ways."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spelling = " ".join(_visible(level).casefold().split())
            groups.setdefault(spelling.rstrip(".") or spelling, []).append(level)
    alike = [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
    if not alike:
        return []
    text = (
        f"Some levels of {name!r} differ only in letter case, spaces, a final period, Unicode "
        f"form or marks that do not print, and are fitted apart: {listing(alike, '; ')}."
    )
    return [Note(text, DataWarning)]


def first_text(column: Factor, labels: RowLabels) -> str:
    """The first value that is no number, as a stray dash is, or else the first; with its row."""
    import pandas as pd

    is_text = np.isnan(pd.to_numeric(pd.Index(map(str, column.levels)), errors="coerce"))
    row = int(np.argmax(is_text[column.codes]))
    return f"{column.levels[column.codes[row]]!r} in row {labels.position(row)}"


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _visible(text: str) -> str:
    return unicodedata.normalize("NFKC", _UNPRINTED.sub("", text))


def _not_plain(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return True
    return False
