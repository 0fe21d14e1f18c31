"""Rows that are not in memory. Each operation is a scan, which combines what the chunks give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.solver.basis import Basis
from glmfast.solver.rows import Rows, Totals, add

Change = Callable[[Rows], Rows]
# Of the nonzero entries of rows that are brought into memory: about 250 MB.
_MOST_ENTRIES = 20_000_000


class Scan(Protocol):
    def __call__(self, function: Callable[[Rows], Any], combine: Callable[[Any, Any], Any]) -> Any:
        """Apply the function to each chunk that has rows, and combine the results in order."""


class Scanner:
    """Adds a small job to whichever scan comes next, rather than cost one of its own."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._waiting: list[DeferredSum] = []

    def defer(
        self, function: Callable[[Rows], Any], combine: Callable[[Any, Any], Any]
    ) -> DeferredSum:
        self._waiting.append(job := DeferredSum(self, function, combine))
        return job

    def run(self) -> None:
        jobs = self._waiting
        functions, combines = [r.function for r in jobs], [r.combine for r in jobs]
        self._waiting = [job for job in jobs if job.lasting]
        results = self._scan(partial(_each, functions), partial(_combine_each, combines))
        self._waiting = []
        for job, result in zip(jobs, results, strict=True):
            job.results.append(result)


class DeferredSum:
    def __init__(self, scanner: Scanner, function: Any, combine: Any) -> None:
        self.function, self.combine, self._scanner = function, combine, scanner
        self.results: list[Any] = []
        self.lasting = True  # whether it waits for the next scan if this one fails

    def result(self) -> Any:
        if not self.results:
            self._scanner.run()
        return self.results[0]


@dataclass(frozen=True, eq=False)
class Stream:
    """Has the operations of `Rows` that the solver uses.

    A function that is handed to them may be sent to other machines, so it must not hold the stream.
    """

    scanner: Scanner
    n_rows: int
    pattern: Rows  # one row with the chunks' columns
    summed: DeferredSum  # gives the totals
    held_sample: Stream | None = None
    gram_cost: float = 0.0  # as of `Rows`; nothing, where reading the data costs far more
    changes: tuple[Change, ...] = ()

    levels = None  # a stream absorbs none

    @classmethod
    def of(
        cls,
        scan: Scan,
        n_rows: int,
        pattern: Rows,
        sample: Stream | None = None,
        gram_cost: float = 0.0,
    ) -> Stream:
        scanner = Scanner(scan)
        return cls(scanner, n_rows, pattern, scanner.defer(_totals, Totals.plus), sample, gram_cost)

    def __len__(self) -> int:
        return self.n_rows

    @property
    def n_columns(self) -> int:
        return self.pattern.n_columns

    @property
    def has_offset(self) -> bool:
        return self.pattern.has_offset

    @property
    def totals(self) -> Totals:
        return self.summed.result()

    def later(
        self, function: Callable[[Rows], Any], combine: Callable[[Any, Any], Any]
    ) -> DeferredSum:
        """`reduce`, as a part of the next scan."""
        return self.scanner.defer(partial(_after, self.changes, function), combine)

    def reduce(self, function: Callable[[Rows], Any], combine: Callable[[Any, Any], Any]) -> Any:
        job = self.later(function, combine)
        job.lasting = False
        return job.result()

    def total(self, function: Callable[[Rows], tuple[Any, ...]]) -> tuple[Any, ...]:
        return self.reduce(partial(Rows.total, function=function), add)

    def mapped(self, function: Change) -> Stream:
        sample = self.held_sample and self.held_sample.mapped(function)
        changes = (*self.changes, function)
        return replace(self, pattern=function(self.pattern), held_sample=sample, changes=changes)

    def select(self, columns: Indices) -> Stream:
        return self.mapped(partial(Rows.select, columns=columns))

    def in_basis(self, basis: Basis) -> Stream:
        return self.mapped(partial(Rows.in_basis, basis=basis))

    def without(self, chosen: Callable[[Rows], Mask]) -> Stream:
        lighter = replace(self.mapped(partial(Rows.without, chosen=chosen)), held_sample=None)
        return replace(lighter, summed=lighter.later(_totals, Totals.plus))

    def where(self, chosen: Callable[[Rows], Mask]) -> Rows:
        from scipy import sparse

        matrices, *vectors = zip(*self.reduce(partial(_extract, chosen), _join), strict=True)
        matrix = sparse.csr_array(sparse.vstack(matrices))
        response, weights, offset = map(np.concatenate, vectors)
        return Rows(Design(len(response), sparse=matrix), response, weights, offset)

    def sample(self, size: int) -> Stream | None:
        """What the first scan kept, whatever the size."""
        return self.held_sample

    stratified_sample = sample


AnyRows = Rows | Stream


def _totals(rows: Rows) -> Totals:
    return rows.totals


def _each(functions: list[Any], rows: Rows) -> list[Any]:
    return [function(rows) for function in functions]


def _combine_each(combines: list[Any], first: list[Any], second: list[Any]) -> list[Any]:
    return [combine(*pair) for combine, *pair in zip(combines, first, second, strict=True)]


def _after(changes: tuple[Change, ...], function: Callable[[Rows], Any], rows: Rows) -> Any:
    for change in changes:
        rows = change(rows)
    return function(rows)


def _extract(
    chosen: Callable[[Rows], Mask], rows: Rows
) -> list[tuple[Any, Floats, Floats, Floats]]:
    from scipy import sparse

    positions = np.flatnonzero(chosen(rows))
    pieces = np.array_split(positions, len(positions) * rows.n_columns // 2**21 + 1)
    return [
        (
            sparse.csr_array(part.design.to_dense()),
            part.response,
            part.prior_weights,
            part.offset_or_zeros,
        )
        for part in map(rows.take, pieces)
    ]


def _join(first: list[Any], second: list[Any]) -> list[Any]:
    if sum(piece[0].nnz for piece in (*first, *second)) > _MOST_ENTRIES:
        raise InputError(
            "the model seems to be separated, and too many rows are fitted exactly to examine them "
            "in memory. Fit a part of the data in memory, to see which columns are the cause."
        )
    return first + second
