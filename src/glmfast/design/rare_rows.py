"""The rows of a design that a sample says too little about."""

from __future__ import annotations

from functools import reduce

import numpy as np

from glmfast import _core
from glmfast._types import Indices, Mask
from glmfast.design.matrix import Design


def rare_rows(design: Design, among: Indices, least: int) -> Mask | None:
    """Those of a level that has fewer than `least` of the given rows, and those farther out
    in a spline's tail than so many of them. None if there are none."""
    chosen = design.take(among).selection
    found: list[Mask] = []
    for part in design.coded:
        if part.pieces is not None and len(among) > 8 * least:
            x = part.pieces.x
            low, high = np.sort(x[chosen])[[least, -least]]
            found.append((x < low) | (x > high))
        if part.codes is not None:
            counts = _core.count_levels(part.codes[chosen], part.n_codes, 1)
            rare = np.append(counts, len(among) - counts.sum()) < least
            if rare[:-1].any() or (rare[-1] and part.codes.min() < 0):
                marks = _core.look_up(rare.view(np.int8), part.codes, design.n_threads)
                found.append(marks.view(bool))
    if not found:
        return None
    return reduce(np.logical_or, found)[
        slice(None) if design.selection is None else design.selection
    ]
