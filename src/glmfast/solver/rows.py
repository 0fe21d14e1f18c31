"""The rows of a model: a design with its response, weights and offset."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from glmfast._types import Codes, Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.design.rare_rows import rare_rows
from glmfast.design.renumbering import crossed
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.basis import Basis

# NumPy's temporaries for this many rows stay in cache, and its overhead is still small.
CHUNK_ROWS = 1 << 16
# A sample is made of runs of the core's block length, which it reads at full speed.
_RUN = 128
# With fewer rows in a sample, a level may have too few events for a start. The second number
# serves where the first would take in too many rows.
_ROWS_OF_LEVEL = 160, 24


class Totals(NamedTuple):
    """Sums over the rows that no coefficient changes."""

    n_rows: int  # with a positive weight
    n_observations: float  # the same, with each counted as often as its frequency
    weight: float
    response: float  # weighted

    @property
    def mean_response(self) -> float:
        return self.response / self.weight if self.weight else math.nan

    def plus(self, other: Totals) -> Totals:
        return Totals._make(add(self, other))


def add(first: Sequence[Any], second: Sequence[Any]) -> tuple[Any, ...]:
    """Position by position. None stays None."""
    return tuple(None if a is None else a + b for a, b in zip(first, second, strict=True))


@dataclass(frozen=True, eq=False)
class Rows:
    """`weights` is the product of frequencies, variance weights and trials. None stands for 1.

    A binomial response is a proportion; `trials` is there if it was given as two columns. With
    absorbed `levels`, the coefficients go on with their effects, and rows keep their order.
    """

    design: Design
    response: Floats
    weights: Floats | None = None
    offset: Floats | None = None
    frequencies: Floats | None = None
    trials: Floats | None = None
    cluster_ids: tuple[Any, ...] = ()  # columns that a chunk of a stream brings along
    levels: Levels | None = None
    events: Floats | None = None  # 0 where the response is a censored time, and otherwise 1

    def __len__(self) -> int:
        return len(self.response)

    @property
    def n_columns(self) -> int:
        return self.design.n_columns + (0 if self.levels is None else self.levels.n_levels)

    @property
    def has_offset(self) -> bool:
        return self.offset is not None

    @property
    def gram_cost(self) -> float:
        return self.design.gram_cost

    @cached_property
    def totals(self) -> Totals:
        if self.weights is None:
            return Totals(len(self), len(self), len(self), float(self.response.sum()))
        used = self.weights > 0
        n_rows = int(np.count_nonzero(used))
        count = n_rows if self.frequencies is None else float(self.frequencies.sum(where=used))
        weight = float(self.weights.sum())
        # Not by `@`: BLAS would start its own threads, and its last bits depend on their number.
        weighted = float(np.einsum("i,i...", self.weights, self.response).sum())
        return Totals(n_rows, count, weight, weighted)

    @property
    def prior_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def offset_or_zeros(self) -> Floats:
        return np.zeros(len(self)) if self.offset is None else self.offset

    @property
    def variance_weights(self) -> Floats:
        """The weight of a single observation: all but the frequency."""
        return self.per_observation(self.prior_weights)

    @property
    def observation_counts(self) -> Floats:
        """How many observations each row stands for."""
        frequencies = 1.0 if self.frequencies is None else self.frequencies
        return np.where(self.prior_weights > 0, frequencies, 0.0)

    def per_observation(self, values: Floats) -> Floats:
        """Each row's value divided by its frequency."""
        if self.frequencies is None:
            return values
        used = self.frequencies > 0
        return np.divide(values, self.frequencies, np.zeros(values.shape), where=used)

    def are_fractional(self, with_trials: bool) -> Mask:
        """Where the response times its variance weight is no whole count, or that weight no whole
        number of trials. A proportion may have been rounded."""
        sizes = 1.0 if self.weights is None else self.variance_weights
        counts = self.response * sizes
        is_off = np.abs(counts - np.rint(counts)) > 1e-3
        return is_off | (np.abs(sizes - np.rint(sizes)) > 1e-9) if with_trials else is_off

    def counted(self, counts: Floats) -> Rows:
        """With other frequencies, as in a resample."""
        return replace(self, weights=counts * self.variance_weights, frequencies=counts)

    def times(self, coefficients: Floats) -> Floats:
        """The linear predictor without the offset."""
        if self.levels is None:
            return self.design.times(coefficients)
        own, effects = np.split(coefficients, [self.design.n_columns])
        return self.levels.add_effects(effects, self.design.times(own))

    def linear_predictor(self, coefficients: Floats) -> Floats:
        eta = self.times(coefficients)
        if self.offset is not None:
            eta += self.offset
        return eta

    def with_design(self, design: Design) -> Rows:
        return self if design is self.design else self._with_same_totals(design=design)

    def using_threads(self, threads: int | None) -> Rows:
        return self.with_design(self.design.using_threads(threads))

    def mapped(self, function: Callable[[Rows], Rows]) -> Rows:
        """With another design or offset. The function must work on any chunk of the rows."""
        return function(self)

    def select(self, columns: Indices) -> Rows:
        return self.with_design(self.design.select(columns))

    def without_columns(self) -> Rows:
        return self.with_design(Design(len(self), threads=self.design.threads))

    def in_basis(self, basis: Basis) -> Rows:
        return self.with_design(basis.apply(self.design))

    def with_offset(self, offset: Floats) -> Rows:
        return self._with_same_totals(offset=offset)

    def without(self, chosen: Callable[[Rows], Mask]) -> Rows:
        """With a weight of zero in the chosen rows."""
        return replace(self, weights=np.where(chosen(self), 0.0, self.prior_weights))

    def where(self, chosen: Callable[[Rows], Mask]) -> Rows:
        """The chosen rows, in memory."""
        return self.take(np.flatnonzero(chosen(self)))

    def take(self, rows: slice | Indices) -> Rows:
        vectors = (self.weights, self.offset, self.frequencies, self.trials, self.events)
        weights, offset, frequencies, trials, events = (
            None if v is None else v[rows] for v in vectors
        )
        levels = self.levels and self.levels.take(
            np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        )
        design, response = self.design.take(rows), self.response[rows]
        return Rows(design, response, weights, offset, frequencies, trials, (), levels, events)

    def chunks(self) -> Iterator[Rows]:
        # Each chunk costs a little for every absorbed level.
        size = CHUNK_ROWS if self.levels is None else max(2 * self.levels.n_levels, 16 * CHUNK_ROWS)
        if len(self) <= size:
            yield self
        else:
            for start in range(0, len(self), size):
                yield self.take(slice(start, start + size))

    def total(self, function: Callable[[Rows], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The sums, position by position, of what the function returns for each chunk."""
        return functools.reduce(add, map(function, self.chunks()))

    def reduce(self, function: Callable[[Rows], Any], combine: Callable[[Any, Any], Any]) -> Any:
        """The function of all rows. Only a stream has several results to combine."""
        return function(self)

    def sample(self, size: int) -> Rows:
        """About `size` rows, spread over all of them and the same each time."""
        return self.take(self._sampled(size))

    def stratified_sample(self, size: int) -> Rows:
        """The same with all rows of rare levels and far tails, which count for less."""
        known = vars(self).setdefault("_samples", {})
        if size not in known:
            known[size] = self._stratified(size)
        return known[size]

    def _stratified(self, size: int) -> Rows:
        chosen = self._sampled(size)
        for least in _ROWS_OF_LEVEL:
            if (rare := rare_rows(self.design, chosen, least)) is None:
                break
            if 0 < np.count_nonzero(rare) <= 2 * size:
                added = np.flatnonzero(rare)
                rows = self.take(np.concatenate([chosen, added]))
                shares = np.append(~rare[chosen], np.full(len(added), len(chosen) / len(self)))
                return rows.counted(rows.observation_counts * shares)
        return self.take(chosen)

    def _sampled(self, size: int) -> Indices:
        n_runs = max(1, size // _RUN)
        spacing = len(self) // n_runs
        # Steps of the golden ratio keep the runs from locking onto a period in the data.
        jitter = np.arange(n_runs) * 0.6180339887498949 % 1 * (spacing - _RUN)
        starts = np.arange(n_runs) * len(self) // n_runs + jitter.astype(np.int64)
        return (starts[:, np.newaxis] + np.arange(_RUN)).ravel()

    def _with_same_totals(self, **changes: Any) -> Rows:
        rows = replace(self, **changes)
        if "totals" in vars(self):
            vars(rows)["totals"] = self.totals
        return rows


@dataclass(frozen=True)
class Clusters:
    """Codes from 0 to `count` − 1, one for each row."""

    codes: Codes
    count: int

    def n_used(self, rows: Rows) -> int:
        return int(np.count_nonzero(np.bincount(self.codes, rows.weights)))

    def crossed(self, other: Clusters) -> Clusters:
        codes, firsts, _ = crossed(self.codes, other.codes, other.count)
        return Clusters(codes, len(firsts))

    def take(self, rows: Indices) -> Self:
        return replace(self, codes=self.codes[rows])
