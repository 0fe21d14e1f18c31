"""A model's data in memory, from the reading of them to rows that the solver can use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from glmfast._types import Mask
from glmfast.design.inputs import Encoding, Inputs
from glmfast.errors import Note
from glmfast.families import Family
from glmfast.models import clusters
from glmfast.models.preparation import prepare_rows, refuse_bad_values, refuse_weightless
from glmfast.solver.stream import AnyRows

if TYPE_CHECKING:
    from glmfast.design.frames import Frame


@dataclass(frozen=True, eq=False)
class Prepared:
    """`inputs` is None where the rows are not in memory."""

    rows: AnyRows
    encoding: Encoding
    response_name: str
    n_given: int
    notes: Sequence[Note]
    inputs: Inputs | None = None
    clusters: Sequence[Any] = ()

    @classmethod
    def of(cls, inputs: Inputs, family: Family) -> Prepared:
        rows, notes = prepare_rows(inputs, family)
        refuse_weightless(rows)
        if not abs(rows.totals.response) < 1e150:
            refuse_bad_values(inputs)
        return cls(
            rows, inputs.encoding, inputs.response.name, inputs.labels.n_given, notes, inputs
        )

    def refuse_bad_values(self) -> None:
        """Worth a read of X once the solver has met sums that are not finite."""
        if self.inputs is not None:
            refuse_bad_values(self.inputs)


class DataInMemory:
    """`read` takes further rows to count as missing: those without a cluster."""

    def __init__(
        self, read: Callable[[Mask | None], Inputs], family: Family, frame: Frame | None = None
    ) -> None:
        self.read, self.frame, self._family = read, frame, family
        self._inputs = read(None)
        self._plain = Prepared.of(self._inputs, family)

    def prepared(self, groups: Sequence[Any] = (), threads: int | None = None) -> Prepared:
        prepared = self._plain
        if groups:
            inputs, ways = clusters.with_clusters(self.read, self._inputs, groups, self.frame)
            prepared = prepared if inputs is self._inputs else Prepared.of(inputs, self._family)
            prepared = replace(prepared, clusters=ways)
        if threads is not None:
            rows = prepared.rows.mapped(lambda rows: rows.using_threads(threads))
            prepared = replace(prepared, rows=rows)
        return prepared
