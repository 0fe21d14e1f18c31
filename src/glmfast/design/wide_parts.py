"""Sums over small groups of rows, each of which touches few of a wide part's columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Codes, Floats
from glmfast.design.coded import CodedColumns, width_of
from glmfast.design.matrix import Design

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WIDE = 200


def narrow_width(design: Design) -> int:
    """Of the stored columns, without the wide parts."""
    return design.compiled.width - sum(
        map(width_of, filter(_is_wide, (*design.coded, design.sparse)))
    )


def has_wide_part(design: Design) -> bool:
    return narrow_width(design) < design.compiled.width


def sparse_group_sums(design: Design, values: Floats, groups: Codes, n_groups: int) -> csr_array:
    """As `Design.group_sums`, in time and memory that do not grow with the width of a wide part."""
    from scipy import sparse

    rows = slice(None) if design.selection is None else design.selection
    parts: list[Any] = [*design.coded, *([] if design.sparse is None else [design.sparse])]
    first = design.compiled.width - sum(map(width_of, parts))
    tables, columns = [], []
    for part in parts:
        if _is_wide(part):
            if isinstance(part, CodedColumns):
                codes: Any = part.codes[rows]  # type: ignore[index]
                amounts = values if part.values is None else values * part.values[rows]
                entries = np.where(codes < 0, 0.0, amounts), (groups, np.maximum(codes, 0))
                tables.append(sparse.csr_array(entries, (n_groups, part.width)))
            else:
                entries = values, (groups, np.arange(design.stored_rows)[rows])
                tables.append(sparse.csr_array(entries, (n_groups, design.stored_rows)) @ part)
            columns.append(first + np.arange(width_of(part)))
        first += width_of(part)
    if len(narrow := np.delete(np.arange(first), np.concatenate(columns))):
        sums = design.stored().select(narrow).group_sums(values, groups, n_groups)
        tables.append(sparse.csr_array(sums))
    mapping = design.mapping_matrix().tocsr()[np.concatenate([*columns, narrow])]
    return sparse.csr_array(sparse.hstack(tables, "csr") @ mapping)


def _is_wide(part: Any) -> bool:
    return part is not None and getattr(part, "pieces", None) is None and width_of(part) > _WIDE
