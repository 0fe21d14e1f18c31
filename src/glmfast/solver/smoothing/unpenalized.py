"""The fit of the columns without a penalty. Only they can be aliased, or separate the response."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.solver.basis import Basis
from glmfast.solver.newton import History, Settings
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution, solve
from glmfast.solver.stream import AnyRows

SAMPLE_ROWS = 20_000
_MOST_DENSE = 40


def sample_of(rows: AnyRows) -> AnyRows | None:
    return rows.stratified_sample(SAMPLE_ROWS) if len(rows) > 5 * SAMPLE_ROWS else None


def solve_unpenalized(
    rows: AnyRows, family: Family, is_penalized: Mask, guess: Floats | None = None
) -> Solution:
    """A start for all columns, with their basis, and their aliased and separated directions."""
    free, width = np.flatnonzero(~is_penalized), len(is_penalized)
    nothing = NullSpace.empty(width)
    found = Solution(
        np.zeros(0), Basis.of(0), np.empty((0, 0)), 1.0, 1.0, True, History(), nothing, nothing
    )
    if len(free) == width:
        return solve(rows, family, Settings(tolerance=1e-3), guess) if width else found
    if not len(free):
        return replace(found, coefficients=np.zeros(width), basis=Basis.of(width))
    sample = (
        None if np.isfinite(family._ends).any() else sample_of(rows)
    )  # its means may not be valid in all
    sampled = None if sample is None else _of_sample(sample.select(free), family)
    found = sampled or solve(rows.select(free), family, Settings(tolerance=1e-3))
    coefficients = np.zeros(width)
    coefficients[free] = found.coefficients
    return replace(
        found,
        coefficients=coefficients,
        basis=found.basis.among(free, width),
        aliased=found.aliased.within(free, width),
        separated=found.separated.within(free, width),
    )


def _of_sample(sample: AnyRows, family: Family) -> Solution | None:
    """What is determined by some rows is determined by all."""
    if isinstance(sample, Rows) and sample.n_columns <= _MOST_DENSE:  # to spare it the pieces
        columns = sample.design.times(np.eye(sample.n_columns))
        sample = sample.with_design(Design(len(sample), (columns,), threads=sample.design.threads))
    with suppress(InputError):
        found = solve(sample, family, Settings(tolerance=1e-2))
        if found.converged and found.basis.trivial and not found.n_separated_rows:
            return found
    return None
