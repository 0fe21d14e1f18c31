"""A model's data in memory, from the reading of them to rows that the solver can use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Mask
from glmfast.design.inputs import Encoding, Inputs
from glmfast.errors import Note
from glmfast.families import Family
from glmfast.fitting import clusters
from glmfast.fitting.options import FitOptions
from glmfast.fitting.preparation import prepare_rows, refuse_bad_values, refuse_weightless
from glmfast.results.changes import DesignChecksum, require_unchanged, same_inputs, watched
from glmfast.results.training import Training
from glmfast.solver.rows import Clusters
from glmfast.solver.solve import Solution
from glmfast.solver.stream import AnyRows
from glmfast.sources.base import Source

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
    stop_keeping: Callable[[], None] | None = None  # frees the parts of a source that are kept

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


# Gives the parts of a fit anew, for options with another covariance.
Conclude = Callable[[FitOptions], Any]


class ModelData:
    source: Source | None = None  # of a formula whose data are read in parts

    def concluding(
        self, parts_of: Callable[[Prepared, FitOptions], Any], prepared: Prepared
    ) -> Conclude:
        return partial(self._conclude, parts_of, prepared)

    def regrouped(self, prepared: Prepared, chosen: FitOptions) -> Prepared:
        """The same rows, with the ids that another covariance needs."""
        raise NotImplementedError

    def _conclude(
        self,
        parts_of: Callable[[Prepared, FitOptions], Any],
        prepared: Prepared,
        chosen: FitOptions,
    ) -> Any:
        return parts_of(self.regrouped(prepared, chosen), chosen)


class DataInMemory(ModelData):
    """The caller can still edit these data, so whatever reads them again checks them first."""

    def __init__(
        self, read: Callable[[Mask | None], Inputs], family: Family, frame: Frame | None = None
    ) -> None:
        self._read, self._frame, self._family = read, frame, family
        self._inputs = watched(read(None))
        self._plain = Prepared.of(self._inputs, family)
        self._checksum: DesignChecksum | None = None
        self._first_fit: tuple[Solution, Training] | None = None
        self._last_grouping: tuple[Sequence[Any], Inputs, Sequence[Clusters]] | None = None

    @property
    def read(self) -> Callable[[Mask | None], Inputs]:
        """For another model of these rows. It takes further rows to count as missing."""
        self.check_unchanged()
        return self._read

    @property
    def frame(self) -> Frame | None:
        self.check_unchanged()
        return self._frame

    def prepared(self, groups: Sequence[Any] = (), threads: int | None = None) -> Prepared:
        prepared = self._plain
        if groups:
            inputs, ways = clusters.with_clusters(self._without, self._inputs, groups, self._frame)
            prepared = prepared if inputs is self._inputs else Prepared.of(inputs, self._family)
            prepared = replace(prepared, inputs=watched(inputs, ways), clusters=ways)
            self._last_grouping = groups, inputs, ways
        if threads is not None:
            rows = prepared.rows.mapped(lambda rows: rows.using_threads(threads))
            prepared = replace(prepared, rows=rows)
        return prepared

    def regrouped(self, prepared: Prepared, chosen: FitOptions) -> Prepared:
        assert prepared.inputs is not None
        ways = (
            clusters.cluster_ids(prepared.inputs, chosen.groups, self.frame)
            if chosen.groups
            else []
        )
        return replace(prepared, inputs=watched(prepared.inputs, ways), clusters=ways)

    def check_unchanged(self) -> None:
        """Of all that reading the data made a copy of, by reading them again."""
        require_unchanged(self._same_inputs)
        require_unchanged(self._same_clusters)

    def watch_design(self) -> None:
        """For a penalised path. The first call notes X, and later ones check it."""
        self.check_design()
        self._checksum = self._checksum or DesignChecksum.of(self._inputs.design)

    def check_design(self) -> None:
        """Once anything has been fitted to X, which is the caller's own memory."""
        if self._checksum is not None:
            self._checksum.check()
        elif self._first_fit is not None:
            self._first_fit[1].check_designs()

    def compare_with_first_fit(self, later: Solution, training: Training) -> None:
        """A later fit must be of the same data. One with the same bits is, and needs no pass."""
        if self._checksum is not None:
            self._checksum.check()
        elif self._first_fit is None:
            self._first_fit = later, training
        else:
            first = self._first_fit[0]
            if first.deviance != later.deviance or np.any(first.coefficients != later.coefficients):
                self._first_fit[1].check_designs()

    def _without(self, gaps: Mask | None) -> Inputs:
        require_unchanged(self._same_inputs)
        return self._read(gaps)

    def _same_inputs(self) -> bool:
        return same_inputs(self._inputs, self._read(None))

    def _same_clusters(self) -> bool:
        if self._last_grouping is None:
            return True
        groups, inputs, ways = self._last_grouping
        now = clusters.cluster_ids(inputs, groups, self._frame)
        return all(np.array_equal(a.codes, b.codes) for a, b in zip(ways, now, strict=True))
