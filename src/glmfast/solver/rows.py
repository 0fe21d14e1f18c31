"""The rows of a model: a design with its response, weights and offset."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.design.matrix import Design
from glmfast.solver.basis import Basis

# NumPy's temporaries for this many rows stay in cache, and its overhead is still small.
CHUNK_ROWS = 1 << 16
# A sample is made of runs of the core's block length, which it reads at full speed.
_RUN = 128


@dataclass(frozen=True)
class Totals:
    """Sums over the rows that no coefficient changes."""

    n_rows: int  # with a positive weight
    n_observations: float  # the same, with each counted as often as its frequency
    weight: float
    mean_response: float


@dataclass(frozen=True, eq=False)
class Rows:
    """`weights` is the product of frequencies, variance weights and trials. None stands for 1.

    A binomial response is a proportion; `trials` is there if it was given as two columns.
    """

    design: Design
    response: Floats
    weights: Floats | None = None
    offset: Floats | None = None
    frequencies: Floats | None = None
    trials: Floats | None = None

    def __len__(self) -> int:
        return len(self.response)

    @cached_property
    def totals(self) -> Totals:
        if self.weights is None:
            return Totals(len(self), len(self), len(self), float(self.response.sum()) / len(self))
        used = self.weights > 0
        n_rows = int(np.count_nonzero(used))
        count = n_rows if self.frequencies is None else float(self.frequencies.sum(where=used))
        weight = float(self.weights.sum())
        # Not by `@`: BLAS would start its own threads, and its last bits depend on their number.
        weighted = float(np.einsum("i,i", self.weights, self.response))
        return Totals(n_rows, count, weight, weighted / weight if weight else np.nan)

    @property
    def prior_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def variance_weights(self) -> Floats:
        """The weight of a single observation: all but the frequency."""
        if self.frequencies is None:
            return self.prior_weights
        used = self.frequencies > 0
        return np.divide(self.prior_weights, self.frequencies, np.zeros(len(self)), where=used)

    @property
    def observation_counts(self) -> Floats:
        """How many observations each row stands for."""
        frequencies = 1.0 if self.frequencies is None else self.frequencies
        return np.where(self.prior_weights > 0, frequencies, 0.0)

    def linear_predictor(self, coefficients: Floats) -> Floats:
        eta = self.design.times(coefficients)
        if self.offset is not None:
            eta += self.offset
        return eta

    def with_design(self, design: Design) -> Rows:
        if design is self.design:
            return self
        rows = replace(self, design=design)
        rows.__dict__["totals"] = self.totals
        return rows

    def mapped(self, function: Callable[[Rows], Rows]) -> Rows:
        """With another design or offset. The function must work on any chunk of the rows."""
        return function(self)

    def select(self, columns: Indices) -> Rows:
        return self.with_design(self.design.select(columns))

    def in_basis(self, basis: Basis) -> Rows:
        return self.with_design(basis.apply(self.design))

    def with_offset(self, offset: Floats) -> Rows:
        rows = replace(self, offset=offset)
        rows.__dict__["totals"] = self.totals
        return rows

    def take(self, rows: slice | Indices) -> Rows:
        vectors = (self.weights, self.offset, self.frequencies, self.trials)
        taken = (None if vector is None else vector[rows] for vector in vectors)
        return Rows(self.design.take(rows), self.response[rows], *taken)

    def chunks(self) -> Iterator[Rows]:
        if len(self) <= CHUNK_ROWS:
            yield self
        else:
            for start in range(0, len(self), CHUNK_ROWS):
                yield self.take(slice(start, start + CHUNK_ROWS))

    def total(self, function: Callable[[Rows], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sums, position by position, of what the function returns for each chunk."""
        chunks = self.chunks()
        sums = function(next(chunks))
        for chunk in chunks:
            pairs = zip(sums, function(chunk), strict=True)
            sums = tuple(None if old is None else old + new for old, new in pairs)
        return sums

    def sample(self, size: int) -> Rows:
        """About `size` rows, spread over all of them and the same each time."""
        n_runs = max(1, size // _RUN)
        spacing = len(self) // n_runs
        # Steps of the golden ratio keep the runs from locking onto a period in the data.
        jitter = np.arange(n_runs) * 0.6180339887498949 % 1 * (spacing - _RUN)
        starts = np.arange(n_runs) * len(self) // n_runs + jitter.astype(np.int64)
        return self.take((starts[:, np.newaxis] + np.arange(_RUN)).ravel())
