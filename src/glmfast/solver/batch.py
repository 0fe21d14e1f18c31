"""Many small models on one design, in compiled code. It settles the easy ones only."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices, Mask
from glmfast.design.matrix import Design
from glmfast.families import Family
from glmfast.solver import newton, separation
from glmfast.solver.basis import LARGEST_INFLATION
from glmfast.solver.cholesky import SMALLEST_PIVOT
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Objective, has_wall, near_exact_below
from glmfast.solver.rows import Rows

# Beyond this many entries a model is faster by itself, with a warm start and all threads.
_MOST_ENTRIES = 1_000_000
_MOST_COLUMNS = 200
# Below these, a pass costs less than the Python around it.
_FEW_ENTRIES, _FEW_COLUMNS = 150_000, 40


@dataclass(frozen=True)
class Batch:
    """Model k has `counts[k]` rows of the design from `starts[k]`.

    The response and the weights are vectors along the design, or matrices with a row per model.
    """

    design: Design
    starts: Indices
    counts: Indices
    response: Floats
    weights: Floats | None
    offset: Floats | None
    observations: Floats | None  # how many each row stands for; None for one

    def sums(self, values: Floats | None) -> Floats:
        """For each model."""
        if values is None:
            return self.counts.astype(np.float64)
        if values.ndim == 2:
            return values.sum(axis=1)
        if not self.starts.any() and np.all(self.counts == len(values)):
            return np.full(len(self.starts), values.sum())
        return np.add.reduceat(values, self.starts)

    def mean(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            weighted = values if self.weights is None else values * self.weights
            return self.sums(weighted) / self.sums(self.weights)

    @property
    def n_rows(self) -> Floats:
        """With a positive weight."""
        return self.sums(None if self.weights is None else np.sign(self.weights))


class BatchSolution(NamedTuple):
    """A row for each model, which is NaN unless it is settled."""

    coefficients: Floats
    variances: Floats  # for a dispersion of 1
    deviances: Floats
    pearsons: Floats

    @classmethod
    def unsettled(cls, count: int, width: int) -> BatchSolution:
        return cls(
            *(np.full(shape, np.nan) for shape in ((count, width), (count, width), count, count))
        )

    @property
    def settled(self) -> Mask:
        return ~np.isnan(self.deviances)


def solve_batch(
    batch: Batch, family: Family, settings: Settings, start: Floats | int | None
) -> BatchSolution:
    """`start` is coefficients for all, or the constant column, or None for zeros."""
    design, count = batch.design, len(batch.starts)
    width, kernel = design.n_columns, family._kernel()
    solution = BatchSolution.unsettled(count, width)
    # A deviance that may have several minima needs several starts.
    if kernel is None or family._shape_unknown or not family._convex or width > _MOST_COLUMNS:
        return solution
    if design.mapping is not None and not isinstance(design.mapping, np.ndarray):
        design = _mixed_in_core(design)
    means, (low, high) = batch.mean(batch.response), family._means
    chosen = np.flatnonzero(
        (means > low) & (means < high) & (batch.counts * width <= _MOST_ENTRIES)
    )
    starts = np.zeros((count, width))
    with np.errstate(all="ignore"):
        if isinstance(start, int):
            levels = family.link(means) - (0 if batch.offset is None else batch.mean(batch.offset))
            starts[:, start] = levels / design.take(slice(0, 1)).column(start)[0]
        elif start is not None:
            starts[:] = start
        near_exact = near_exact_below(family, means, batch.sums(batch.weights) / batch.n_rows)

    def places(vector: Floats | None) -> Indices:
        by_model = vector is not None and vector.ndim == 2
        return chosen * design.n_rows if by_model else batch.starts[chosen]

    found = _core.fit_batch(
        design.selected,
        design.gram_layout.columns,
        kernel,
        _rules(family, settings),
        np.column_stack(
            [places(None), batch.counts[chosen], places(batch.response), places(batch.weights)]
        ),
        np.column_stack([batch.sums(batch.observations), np.broadcast_to(near_exact, count)])[
            chosen
        ],
        batch.response,
        batch.weights,
        batch.offset,
        starts[chosen],
        design.n_threads,
    )
    settled = ~np.isnan(found[2])
    for whole, part in zip(solution, found, strict=True):
        whole[chosen[settled]] = part[settled]
    return solution


def solve_small(
    objective: Objective, settings: Settings, start: Floats | int
) -> tuple[Any, ...] | None:
    """A small model would spend most of its time in Python, so it is tried as a batch of one.

    `start` is coefficients, or the constant column.
    """
    rows, family = objective.rows, objective.family
    if not isinstance(rows, Rows) or objective.kernel is None or not family._convex:
        return None
    design, mean, (low, high) = rows.design, rows.totals.mean_response, family._means
    width, mixed = design.n_columns, not isinstance(design.mapping, np.ndarray | None)
    if (
        mixed
        or width > _FEW_COLUMNS
        or len(rows) * (width + 10) > _FEW_ENTRIES
        or not low < mean < high
    ):
        return None
    if isinstance(start, int):
        constant, start = start, np.zeros(width)
        start[constant] = family.link(mean) - (0 if rows.offset is None else rows.offset.mean())
    return _core.fit_small(
        design.selected,
        design.gram_layout.columns,
        objective.kernel,
        _rules(family, settings),
        rows.totals.n_observations,
        objective.near_exact_below,
        rows.response,
        rows.weights,
        rows.offset,
        start,
    )


def _rules(family: Family, settings: Settings) -> _core.Rules:
    return _core.Rules(
        *(settings.max_iterations, settings.tolerance, settings.dispersion),
        *(newton.ROUNDING, newton.SLOW, SMALLEST_PIVOT, LARGEST_INFLATION),
        *(family._canonical, bool(separation.open_edges(family)), has_wall(family)),
        family.link._means == (0, 1),
    )


def _mixed_in_core(design: Design) -> Design:
    """Contrasts that mix levels, as columns that the core forms block by block."""
    width = design.n_columns
    derived = design.with_combinations(np.eye(width))
    first = derived.compiled.width - sum(part.width for part in derived.coded) - width
    return replace(derived, mapping=first + np.arange(width))
