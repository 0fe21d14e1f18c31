"""Numbers the distinct values among whole numbers, or among pairs of codes, from zero."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast import _core
from glmfast._types import Codes, Indices
from glmfast.runtime import threads_for


def renumbered(ids: NDArray[Any]) -> tuple[Codes, NDArray[Any]]:
    """Each one's place among the distinct ones, and those in rising order."""
    low, high = (int(ids.min()), int(ids.max())) if len(ids) else (0, 2**62)
    if high - low > min(2 * len(ids) + 1000, 2**31 - 2):
        import pandas as pd

        codes, distinct = pd.factorize(ids, sort=True)
        return codes.astype(np.int32), distinct
    # Ids mostly lie close together, and a table of their range is then faster than hashing.
    shifted = np.subtract(ids, ids.dtype.type(low), dtype=np.int32, casting="unsafe")
    is_there = np.zeros(high - low + 1, bool)
    is_there[shifted] = True
    distinct = np.flatnonzero(is_there).astype(ids.dtype) + ids.dtype.type(low)
    if len(distinct) == len(is_there):
        return shifted, distinct
    table = np.cumsum(is_there, dtype=np.int32) - np.int32(1)
    return _core.look_up(table, shifted, threads_for(len(ids))), distinct


def crossed(first: Codes, second: Codes, n_second: int) -> tuple[Codes, Indices, Indices]:
    """Each row's place among the pairs that occur, and the two codes of each of those."""
    fits = (int(first.max(initial=0)) + 1) * n_second < 2**31
    pairs = np.multiply(first, n_second, dtype=np.int32 if fits else np.int64)
    codes, distinct = renumbered(np.add(pairs, second, out=pairs))
    return codes, *np.divmod(distinct.astype(np.int64), max(n_second, 1))
