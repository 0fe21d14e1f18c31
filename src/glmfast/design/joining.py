"""Several designs of the same rows as one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast.design.coded import CodedColumns, width_of
from glmfast.design.matrix import Design


def side_by_side(designs: Sequence[Design]) -> Design:
    """Of designs that use all their stored rows, and have no derived or sparse columns.

    A part that several of them have is stored once.
    """
    if len(designs) == 1:
        return designs[0]
    from scipy import sparse

    parts: list[Any] = []
    places = [[_place_among(parts, part) for part in (*d.dense, *d.coded)] for d in designs]
    order = sorted(range(len(parts)), key=lambda k: isinstance(parts[k], CodedColumns))
    ends = np.cumsum([width_of(parts[k]) for k in order], dtype=np.int64)
    columns = {
        k: np.arange(end - width_of(parts[k]), end) for k, end in zip(order, ends, strict=True)
    }
    stored = np.concatenate([ends[:0], *(columns[k] for own in places for k in own)])
    placing = sparse.eye_array(int(ends.max(initial=0)), format="csc")[:, stored]
    mapping = sparse.csc_array(placing @ sparse.block_diag([d.mapping_matrix() for d in designs]))
    dense = tuple(parts[k] for k in order if not isinstance(parts[k], CodedColumns))
    coded = tuple(parts[k] for k in order[len(dense) :])
    return Design(designs[0].stored_rows, dense, coded, mapping=mapping)


def _place_among(parts: list[Any], part: Any) -> int:
    """It joins them if it is new."""
    for place, known in enumerate(parts):
        if _are_equal(known, part):
            return place
    parts.append(part)
    return len(parts) - 1


def _are_equal(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray):
        return np.array_equal(first[:64], second[:64]) and np.array_equal(first, second)
    if isinstance(first, CodedColumns):
        first, second = tuple(vars(first).values()), tuple(vars(second).values())
    return all(map(_are_equal, first, second)) if isinstance(first, tuple) else first == second
