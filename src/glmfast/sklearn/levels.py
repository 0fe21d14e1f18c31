"""Declared categories that the training rows lack, as those of a fold may."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from glmfast._types import Mask
from glmfast.design.columns import Factor, Level
from glmfast.design.frames import Frame


class KnownLevels(NamedTuple):
    """Of one column."""

    seen: frozenset[Level]
    absent: frozenset[Level]


def learn_levels(frame: Frame, names: Iterable[str]) -> dict[str, KnownLevels]:
    """Empty unless some declared level has no row."""
    found = {}
    for name in names:
        if isinstance(column := frame.column(name), Factor):
            seen = frozenset(column.used_levels)
            found[name] = KnownLevels(
                seen, frozenset(column.levels if column.declared else ()) - seen
            )
    return found if any(own.absent for own in found.values()) else {}


def rows_of_absent_levels(frame: Frame, known: Mapping[str, KnownLevels]) -> dict[str, Mask]:
    """By column, leaving out the rows that also have a level that was never declared."""
    found, is_new = {}, np.zeros(frame.n_rows, bool)
    for name, (seen, absent) in known.items():
        column = frame.column(name).as_factor()
        is_absent = np.array([level in absent for level in column.levels])[column.codes]
        is_new |= ~is_absent & np.array([own not in seen for own in column.levels])[column.codes]
        found[name] = is_absent
    return {name: rows for name, own in found.items() if (rows := own & ~is_new).any()}
