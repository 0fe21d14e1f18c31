"""A model's data that stay in their source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast._types import Indices
from glmfast.design import tables
from glmfast.design.arrays import ArrayEncoding, default_names, read_arrays
from glmfast.design.inputs import Inputs
from glmfast.design.matrix import Design
from glmfast.design.numbers import as_numbers, is_sparse
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.fitting.clusters import encode_clusters
from glmfast.fitting.data import ModelData, Prepared
from glmfast.fitting.options import FitOptions
from glmfast.fitting.preparation import prepare_rows, refuse_bad_values
from glmfast.results.changes import changed_data
from glmfast.solver.rows import Rows, add
from glmfast.solver.stream import Stream
from glmfast.sources.base import Combine, Place, Source
from glmfast.sources.checked import CheckedSource
from glmfast.sources.keeping import USUAL_BUDGET, size_of
from glmfast.sources.sampling import sampled_rows

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


class _Streamed(ModelData):
    def prepared(
        self, groups: Sequence[Any] = (), threads: int | None = None, memory: float = 0
    ) -> Prepared:
        raise NotImplementedError

    def regrouped(self, prepared: Prepared, chosen: FitOptions) -> Prepared:
        """The parts bring their ids along, so the source is surveyed again."""
        chosen.covariance.require_no_order("data that are read in parts")
        if not (chosen.groups or prepared.clusters):
            return prepared
        again = self.prepared(chosen.groups, chosen.threads)
        if len(again.rows) != len(prepared.rows):
            raise InputError(
                "missing cluster ids leave other rows than the fit's. Fit again with this cov_type."
            )
        old, new = (own.rows.reduce(_fingerprint, add) for own in (prepared, again))
        if not np.allclose(old, new, rtol=1e-12, atol=0):
            raise changed_data()
        return again


def _fingerprint(rows: Rows) -> tuple[Any, ...]:
    return (np.append(rows.design.transposed_times(rows.response), rows.totals),)


class StreamedFormula(_Streamed):
    """It is surveyed when a fit is asked for, since the cluster ids decide which rows are used."""

    source: Source

    def __init__(self, specification: Specification, source: Source, family: Family) -> None:
        for role, given in specification.vectors.items():
            if not isinstance(given, str):
                raise InputError(
                    f"with data that are read in parts, {role} must be a column's name."
                )
        self._specification, self.source, self._family = specification, source, family

    def prepared(
        self, groups: Sequence[Any] = (), threads: int | None = None, memory: float = 0
    ) -> Prepared:
        from glmfast.formulas.survey import learn_recipe

        if not all(isinstance(name, str) for name in groups):
            raise InputError("with data that are read in parts, the groups must be columns' names.")
        specification = replace(self._specification, carried=tuple(groups))
        source = CheckedSource(self.source, specification.column_names, memory)
        recipe, survey, sample, notes = learn_recipe(specification, source)
        reader = _Reader(recipe, self._family, threads or self.source.threads, tuple(groups))
        width, name = len(recipe.encoding.column_names), specification.formula.response_name
        rows, row_notes = _stream(reader, source, sample, survey.n_used, width)
        return Prepared(
            rows,
            recipe.encoding,
            name,
            survey.n_given,
            notes + row_notes,
            None,
            groups,
            source.stop_keeping,
        )


class StreamedArrays(_Streamed):
    def __init__(self, arrays: Mapping[str, Any], missing: str, family: Family) -> None:
        self._arrays, self._missing, self._family = arrays, missing, family

    def prepared(
        self, groups: Sequence[Any] = (), threads: int | None = None, memory: float = 0
    ) -> Prepared:
        from glmfast.sources.distributed import array_source

        ids = {f"groups {way}": _as_ids(values) for way, values in enumerate(groups)}
        arrays = {
            role: values if hasattr(values, "dask") else as_numbers(values, role)
            for role, values in self._arrays.items()
        }
        partitions = array_source({**arrays, **ids})
        source = CheckedSource(partitions, (), memory)
        read = partial(_read_blocks, self._missing, tuple(ids))
        found, sample = source.scan_and_keep(partial(_survey_blocks, read), _combine_surveys)
        if found is None or found.lows is None:
            raise InputError("no rows are left: there are none, or each has a missing value.")
        constants = np.flatnonzero((found.lows == found.highs) & (found.lows != 0)).tolist()
        constant, width = next(iter(constants), None), len(found.lows)
        needs = ("offset" in self._arrays, "exposure" in self._arrays)
        encoding = ArrayEncoding(default_names(width, constant), constant, False, False, *needs)
        reader = _Reader(read, self._family, threads or partitions.threads, tuple(ids))
        rows, notes = _stream(reader, source, sample, found.n_used, width)
        return Prepared(
            rows, encoding, "y", found.n_given, notes, None, tuple(ids), source.stop_keeping
        )


@dataclass(frozen=True)
class _Reader:
    """From a part to its rows. It is all that travels to a worker, so it holds no source."""

    read: Callable[[Any, Place], Inputs | None]
    family: Family
    threads: int | None
    groups: tuple[str, ...]

    def __call__(self, part: Any, place: Place) -> tuple[Rows, list[Any]] | None:
        inputs = None if part is None else self.read(part, place)
        if inputs is None:
            return None
        rows, notes = prepare_rows(inputs, self.family)
        ids = tuple(inputs.columns[name] for name in self.groups)
        return replace(rows.using_threads(self.threads), cluster_ids=ids), notes

    def rows(self, part: Any, place: Place) -> Rows | None:
        prepared = self(part, place)
        return prepared and prepared[0]


def _stream(
    reader: _Reader, source: CheckedSource, sample: Source, n_rows: int, width: int
) -> tuple[Stream, list[Any]]:
    try:
        glimpse, held = sample.scan_and_keep((), partial(_hold, reader), _Glimpse.plus)
    except InputError:
        source.scan(reader.rows, lambda first, _: first)  # names the row as it is in the source
        raise
    source.encode_with(reader.rows, row_bytes := glimpse.size / glimpse.n_rows)
    offset = np.zeros(1) if glimpse.has_offset else None
    pattern = Rows(Design(1, (np.ones((1, width)),)), np.ones(1), None, offset)
    # A scan more pays if it spares a dear X'WX of rows that are kept. It must not matter whether
    # they really are, or the bits of the result would depend on the budget.
    is_worth_scans = glimpse.gram_cost > 2 and row_bytes * n_rows <= USUAL_BUDGET
    cost = glimpse.gram_cost if is_worth_scans else 0.0
    held_sample = Stream.of(partial(_scan_held, held), glimpse.n_rows, pattern, None, cost)
    stream = Stream.of(partial(_scan_source, source), n_rows, pattern, held_sample, cost)
    return stream, glimpse.notes


class _Glimpse(NamedTuple):
    """What the sample shows."""

    n_rows: int
    size: int  # in bytes
    notes: list[Any]
    has_offset: bool
    gram_cost: float

    def plus(self, other: _Glimpse) -> _Glimpse:
        n_rows, size = add(self[:2], other[:2])
        return self._replace(n_rows=n_rows, size=size, notes=self.notes or other.notes)


def _hold(reader: _Reader, part: Any, place: Place) -> Any:
    prepared = reader(part, place)
    if prepared is None:
        return None, None
    rows, notes = prepared
    return _Glimpse(len(rows), size_of(rows), notes, rows.has_offset, rows.gram_cost), rows


def _scan_source(source: CheckedSource, function: Any, combine: Combine) -> Any:
    return source.scan(partial(_visit_rows, function), combine)


def _scan_held(held: Source, function: Any, combine: Combine) -> Any:
    return held.scan((), partial(_visit_rows, function), combine)


def _visit_rows(function: Any, rows: Rows | None, place: Place) -> Any:
    return None if rows is None else function(rows)


@dataclass(frozen=True)
class _BlockSurvey:
    n_given: int
    n_used: int
    lows: Any = None  # of each column
    highs: Any = None


def _as_ids(groups: Any) -> Any:
    """Ids in memory become codes, with NaN for a missing one, which Dask can hold as they are."""
    if hasattr(groups, "dask"):
        return groups
    codes = encode_clusters(groups).codes
    return np.where(codes < 0, np.nan, codes)


def _read_blocks(
    missing: str, ids: Sequence[str], part: Mapping[str, Any], place: Place
) -> Inputs | None:
    from glmfast.design.columns import read_column
    from glmfast.formulas.encoding import any_missing

    if not part["exog"].shape[0]:
        return None
    groups = {name: read_column(part[name], "groups") for name in ids}
    gaps = any_missing(column.missing() for column in groups.values())
    if gaps is not None and missing != "drop":
        raise InputError(
            f"the cluster id of row {np.argmax(gaps)} is missing. {tables.DROP_REMEDY}"
        )
    vectors = {role: part[role] for role in part if role not in ("endog", "exog", *ids)}
    inputs = read_arrays(part["endog"], part["exog"], vectors, missing, gaps, may_be_empty=True)
    kept = inputs.labels.kept
    groups = (
        groups if kept is None else {name: column.take(kept) for name, column in groups.items()}
    )
    return replace(inputs, columns=groups) if inputs.labels.n_used else None


def _survey_blocks(read: Any, part: Mapping[str, Any], place: Place) -> Any:
    inputs = read(part, place)
    if inputs is None:
        return _BlockSurvey(part["exog"].shape[0], 0), None
    refuse_bad_values(inputs)
    labels = inputs.labels
    rows = sampled_rows(labels.n_used, inputs.design.n_columns, place)
    sample = inputs.design.take(rows).to_dense()
    rows = rows if labels.kept is None else labels.kept[rows]
    survey = _BlockSurvey(labels.n_given, labels.n_used, sample.min(axis=0), sample.max(axis=0))
    return survey, {role: _take(block, rows) for role, block in part.items()}


def _take(block: Any, rows: Indices) -> Any:
    return (block.tocsr() if is_sparse(block) else np.asarray(block))[rows]


def _combine_surveys(first: _BlockSurvey, second: _BlockSurvey) -> _BlockSurvey:
    counts = add((first.n_given, first.n_used), (second.n_given, second.n_used))
    found = [survey for survey in (first, second) if survey.lows is not None]
    if len(found) < 2:
        return replace(found[0] if found else first, n_given=counts[0], n_used=counts[1])
    lows, highs = np.minimum(first.lows, second.lows), np.maximum(first.highs, second.highs)
    return _BlockSurvey(counts[0], counts[1], lows, highs)
