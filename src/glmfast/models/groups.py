"""One formula, fitted to each group of a table's rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Indices, Mask
from glmfast.design.inputs import MAX_COEFFICIENTS
from glmfast.distributions.family import FamilyDistribution
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.families.names import resolve_family
from glmfast.fitting.arguments import callers_names, given_vectors
from glmfast.fitting.data import Prepared
from glmfast.fitting.many import batch_options, detached_options, fit_many, quietly
from glmfast.fitting.preparation import row_notes
from glmfast.models.glm import GLM
from glmfast.results.fit import Fit
from glmfast.results.many import Fits
from glmfast.results.new_rows import in_given_rows
from glmfast.solver.batch import Batch
from glmfast.sources.opening import open_source

if TYPE_CHECKING:
    from glmfast.design.columns import Column
    from glmfast.formulas.encoding import FormulaEncoding
    from glmfast.formulas.reading import Specification


def fit_groups(
    formula: str,
    data: Any,
    by: str | Sequence[str],
    family: Any = "gaussian",
    *,
    link: Any = None,
    offset: Any = None,
    exposure: Any = None,
    var_weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> Fits:
    """Fit a formula to the rows of each group. Each result is that of `glm` on those rows.

    Parameters
    ----------
    formula, data, family, link, offset, exposure, var_weights, freq_weights, missing, functions
        As in `glm`, with the data in memory.
    by
        The column, or the columns, whose values name a row's group.
    **fit_options
        Those of `GLM.fit`, but for `start_params`. Cluster groups must be names of columns.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [1, 3, 4, 8], "shop": ["a", "a", "b", "b"]}
    >>> gf.fit_groups("y ~ 1", data, by="shop", family="poisson").predict({"shop": "b"}).round(6)
    0    6.0
    dtype: float64
    """
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import read_formula, specify

    family, names = resolve_family(family, link), [by] if isinstance(by, str) else list(by)
    chosen = batch_options(family, fit_options)
    ids = chosen.groups
    if not names or not all(isinstance(name, str) for name in (*names, *ids)):
        raise InputError("by, and any cluster groups, must be names of columns.")
    if open_source(data) is not None:
        raise InputError("gf.fit_groups needs a table in memory. Read the columns in use first.")
    frame, vectors = Frame(data), given_vectors(offset, exposure, freq_weights, var_weights)
    scope, carried = callers_names(functions), (*names, *ids)
    specification = specify(formula, frame, scope, vectors, missing, MAX_COEFFICIENTS, carried)
    inputs: Any = read_formula(specification, frame)
    prepared = Prepared.of(inputs, family)
    codes, keys = _group_codes({name: inputs.columns[name] for name in names})
    order, counts = _sorted_by_group(codes, len(keys)), np.bincount(codes)
    starts = np.cumsum(counts) - counts
    rows: Any = prepared.rows
    rows = (rows if order is None else rows.take(order)).using_threads(chosen.threads)
    observations = None if rows.weights is None else rows.observation_counts
    batch = Batch(
        rows.design, starts, counts, rows.response, rows.weights, rows.offset, observations
    )
    alike = _alike(inputs, codes, len(keys))
    fit_options = detached_options(chosen)
    groups = _Groups(
        *_detached(specification, inputs), family, fit_options, names, order, starts, counts, alike
    )
    notes = [*prepared.notes, *row_notes(rows, prepared.n_given)]
    return fit_many(
        batch,
        keys,
        inputs.encoding,
        family,
        chosen,
        alike,
        groups.fit,
        groups.predict,
        notes,
    )


@dataclass(frozen=True, eq=False)
class _Groups:
    specification: Specification
    inputs: Any
    family: Family
    fit_options: Mapping[str, Any]
    by: Sequence[str]
    order: Indices | None
    starts: Indices
    counts: Indices
    alike: Mask

    def fit(self, position: int) -> Fit:
        from glmfast.design.frames import Frame

        rows = self.starts[position] + np.arange(self.counts[position])
        rows, inputs = rows if self.order is None else self.order[rows], self.inputs
        frame = Frame({name: column.take(rows) for name, column in inputs.columns.items()})
        frame.index = inputs.labels.kept_index()[rows]
        given = rows if inputs.labels.kept is None else inputs.labels.kept[rows]
        vectors = {
            role: values if isinstance(values, str) else values[given]
            for role, values in self.specification.vectors.items()
        }
        specification = replace(self.specification, vectors=vectors)
        return GLM._of_specification(specification, frame, self.family).fit(**self.fit_options)

    def predict(self, fits: Fits, new: Any, offset: Any, exposure: Any, which: str) -> Any:
        import pandas as pd

        from glmfast.design.frames import Frame

        frame = Frame(new)
        models = _models_of(frame, self.by, fits.params.index)
        values = np.full(frame.n_rows, np.nan)
        if exposure is not None:
            self.family.link._require_log()
        shared = self.alike & (fits.status == "ok").to_numpy()
        if shared.any():
            rows = self.inputs.encoding.encode(frame, offset, exposure)
            used = models if rows.labels.kept is None else models[rows.labels.kept]
            table = np.vstack([fits.params.to_numpy(), np.full(rows.design.n_columns, np.nan)])
            eta = rows.design.times_each(table, used) + (0 if rows.offset is None else rows.offset)
            predicted = FamilyDistribution(self.family).predict(which, eta[np.newaxis])
            values = in_given_rows(predicted, rows.labels)
        fitted = fits.params.notna().any(axis=1).to_numpy()
        for position in np.intersect1d(np.flatnonzero(fitted & ~shared), models).tolist():
            members, fit = np.flatnonzero(models == position), quietly(self.fit, position)[0]
            names = self.inputs.encoding.columns_needed(offset, exposure) or self.by
            part = {name: frame.column(name).take(members) for name in names}
            shifts = [np.asarray(v)[members] if np.ndim(v) else v for v in (offset, exposure)]
            try:
                values[members] = fit.predict(
                    part, offset=shifts[0], exposure=shifts[1], which=which
                )
            except InputError as error:
                raise InputError(
                    f"among the rows of {fits.params.index[position]!r}, {error}"
                ) from error
        return pd.Series(values, frame.index)


def _detached(specification: Specification, inputs: Any) -> tuple[Specification, Any]:
    """With copies of the caller's columns and vectors, as a group is fitted again on demand."""
    vectors = {
        role: values if isinstance(values, str) else np.array(values)
        for role, values in specification.vectors.items()
    }
    if inputs.labels.kept is None:  # dropping rows has made copies already
        every = np.arange(inputs.labels.n_given)
        columns = {name: column.take(every) for name, column in inputs.columns.items()}
        inputs = replace(inputs, columns=columns)
    return replace(specification, vectors=vectors), inputs


def _group_codes(columns: Mapping[str, Column]) -> tuple[Indices, Any]:
    """Each row's group, and the groups' keys."""
    import pandas as pd

    factors = [column.as_factor() for column in columns.values()]
    codes = factors[0].codes.astype(np.int64)
    for factor in factors[1:]:
        codes = pd.factorize(codes * len(factor.levels) + factor.codes, sort=True)[0]
    codes = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
    example = np.zeros(codes.max() + 1, np.int64)
    example[codes] = np.arange(len(codes))
    parts = [
        pd.Index(f.levels, name=name)[f.codes[example]]
        for name, f in zip(columns, factors, strict=True)
    ]
    return codes, parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _sorted_by_group(codes: Indices, count: int) -> Indices | None:
    if np.all(codes[1:] >= codes[:-1]):
        return None
    return np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")  # small ones by radix


def _alike(inputs: Any, codes: Indices, count: int) -> Mask:
    """A group alone would learn its own centres and knots, and drop the levels that it lacks."""
    encoding: FormulaEncoding = inputs.encoding
    if any(not p.row_by_row or any(p.expression.states.values()) for p in encoding.predictors):
        return np.zeros(count, bool)
    alike = np.ones(count, bool)
    for predictor in encoding.layout.predictors.values():
        if predictor.levels is not None:
            value: Any = predictor.expression.evaluate(inputs.columns, inputs.labels)
            present = np.zeros((count, len(predictor.levels)), bool)
            present[codes, predictor.codes(value.factor, inputs.labels)] = True
            alike &= present.all(axis=1)
    return alike


def _models_of(frame: Any, by: Sequence[str], keys: Any) -> Indices:
    """Each new row's model, or -1 where its group is missing."""
    from glmfast.formulas.encoding import any_missing
    from glmfast.results.keys import position_of

    columns = {name: frame.column(name) for name in by}
    gaps = any_missing(column.missing() for column in columns.values())
    rows = np.arange(frame.n_rows) if gaps is None else np.flatnonzero(~gaps)
    models = np.full(frame.n_rows, -1)
    if len(rows):
        codes, found = _group_codes({name: column.take(rows) for name, column in columns.items()})
        positions = keys.get_indexer(found)
        for k in np.flatnonzero(positions < 0).tolist():
            if (position := position_of(found[k], keys)) is not None:
                positions[k] = position
        models[rows] = positions[codes]
        if (unknown := models[rows] < 0).any():
            first = int(np.argmax(unknown))
            raise InputError(
                f"there is no model for the group {found.tolist()[codes[first]]!r} of row "
                f"{rows[first]}; {np.count_nonzero(unknown):,} of the rows have such a group."
            )
    return models
