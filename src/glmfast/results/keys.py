"""Finds a model by its key. A group of dates, intervals or the like is filed under its text."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from glmfast.design.columns import plain_level

_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def position_of(key: Any, keys: pd.Index) -> int | None:
    if isinstance(keys, pd.MultiIndex):
        if not isinstance(key, tuple) or len(key) != keys.nlevels:
            return None
        key = tuple(map(_as_filed, key, keys.levels))
    elif key not in keys:
        # pandas' groupby makes a tuple of one value where it was given a list of one name.
        key = _as_filed(key[0] if isinstance(key, tuple) and len(key) == 1 else key, keys)
    position = keys.get_loc(key) if key in keys else None
    return int(position) if isinstance(position, int | np.integer) else None


def _as_filed(value: Any, labels: pd.Index) -> Any:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = pd.Timedelta(value)
    spellings = [value, plain_level(value)]
    if isinstance(value, Decimal) and Decimal(repr(float(value))) == value:
        spellings.append(float(value))
    for spelling in spellings:
        if spelling in labels:
            return spelling
    if (moment := _moment(value)) is not None:  # in another unit or time zone, or without a time
        return next((label for label in labels if _moment(label) == moment), value)
    return value


def _moment(value: Any) -> pd.Timestamp | None:
    if _DATE.match(text := str(value)):
        with suppress(ValueError):
            return pd.Timestamp(text)
    return None
