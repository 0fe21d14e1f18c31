"""What a fit keeps of its data, for row results and for refits. A saved model has none of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, cast

from glmfast._types import Codes, Floats, Mask
from glmfast.design.inputs import Inputs, RowLabels
from glmfast.results.changes import check_columns
from glmfast.solver.rows import Rows
from glmfast.solver.stream import AnyRows

if TYPE_CHECKING:
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import Specification
    from glmfast.sources.base import Source


class Origin(Protocol):
    @property
    def frame(self) -> Frame | None:
        """The table that the formulas were read from, once it is known to be unchanged."""


@dataclass(frozen=True, eq=False)
class Training:
    """Each formula's rows have its design and its offset, and all the same response and weights."""

    scanned: tuple[AnyRows, ...]
    inputs: tuple[Inputs, ...]  # none for a stream
    checks: Sequence[Callable[[], None]]  # each raises if the caller has edited a design
    specifications: tuple[Specification, ...] = ()  # none for arrays
    origin: Origin | None = None
    # With grouping factors: what their levels add to each row, which its offset includes; and the
    # data before that, and before separated rows were left out.
    level_effects: Floats | None = None
    given: Training | None = None
    # The stratum of each row, if the likelihood is given their sums; its group, in a GEE.
    conditions: Codes | None = None
    groups: Codes | None = None
    source: Source | None = None  # of a formula's stream

    @property
    def as_given(self) -> Training:
        return self.given or self

    @property
    def is_kept(self) -> Mask:
        """For each row of `as_given`, whether it is among these."""
        return ~self.labels.dropped()[~self.as_given.labels.dropped()]

    @property
    def in_memory(self) -> bool:
        return bool(self.inputs)

    @property
    def by_formula(self) -> tuple[Rows, ...]:
        """Of data in memory."""
        return cast(tuple[Rows, ...], self.scanned)

    @property
    def rows(self) -> Rows:
        return self.by_formula[0]

    @property
    def labels(self) -> RowLabels:
        return self.inputs[0].labels

    def check_unchanged(self) -> None:
        """X is the caller's own memory. Every scan of a stream checks that by itself."""
        for inputs in self.inputs:
            check_columns(inputs)
        self.check_designs()

    def check_designs(self) -> None:
        for check in self.checks:
            check()
