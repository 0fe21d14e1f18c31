"""Many responses, each fitted to the same design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design import tables
from glmfast.design.arrays import common_index, read_arrays
from glmfast.design.inputs import Variable
from glmfast.design.numbers import as_numbers
from glmfast.distributions.family import FamilyDistribution
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.families.names import resolve_family
from glmfast.fitting.arguments import given_vectors
from glmfast.fitting.data import DataInMemory
from glmfast.fitting.many import batch_options, detached_options, fit_many
from glmfast.fitting.preparation import read_response, refuse_bad_values, row_notes
from glmfast.models.glm import GLM
from glmfast.results.fit import Fit
from glmfast.results.many import Fits
from glmfast.results.new_rows import in_given_rows
from glmfast.solver.batch import Batch


def fit_responses(
    Y: Any,
    X: Any,
    family: Any = "gaussian",
    *,
    link: Any = None,
    offset: Any = None,
    exposure: Any = None,
    var_weights: Any = None,
    freq_weights: Any = None,
    missing: str = "raise",
    **fit_options: Any,
) -> Fits:
    """Fit each column of Y to X. Each result is that of `GLM` on that column.

    Parameters
    ----------
    Y
        A matrix or a frame, with a column per response.
    X, family, link, offset, exposure, var_weights, freq_weights, missing
        As in `GLM`, and the same for every response. No intercept is added.
    **fit_options
        Those of `GLM.fit`, but for `start_params`.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.fit_responses([[1, 4], [3, 8]], [1, 1]).params["const"].round(6).tolist()
    [2.0, 6.0]
    """
    import pandas as pd

    family = resolve_family(family, link)
    chosen = batch_options(family, fit_options)
    matrix, keys = _read_responses(Y)
    vectors = given_vectors(offset, exposure, freq_weights, var_weights)
    index = common_index({"Y": Y, "X": X})
    # The design and the vectors are read once, beside a response that every family takes.
    data = DataInMemory(partial(read_arrays, np.ones(matrix.shape[1]), X, vectors, missing), family)
    prepared = data.prepared()
    inputs: Any = prepared.inputs
    refuse_bad_values(inputs)
    data.watch_design()
    labels = inputs.labels
    used = matrix if labels.kept is None else matrix[:, labels.kept]
    lows, highs = used.min(axis=1), used.max(axis=1)
    allowed = (
        family._variance.rule.allows(lows)
        & family._variance.rule.allows(highs)
        & np.isfinite(highs - lows)
    )
    for position in np.flatnonzero(~allowed).tolist():
        values = used[position]
        if missing == "drop":
            values = np.where(np.isnan(values), 1.0, values)
        tables.refuse_gaps(variable := Variable(f"response {keys[position]}", values), labels)
        read_response(variable, family, labels)

    rows: Any = prepared.rows
    count, design = len(keys), rows.design.using_threads(chosen.threads)
    observations = None if rows.weights is None else rows.observation_counts
    batch = Batch(
        design,
        np.zeros(count, np.int64),
        np.full(count, len(rows)),
        used,
        rows.weights,
        rows.offset,
        observations,
    )
    keys = pd.Index(keys, name="response", tupleize_cols=False)
    fit_options = detached_options(chosen)
    responses = _Responses(matrix, keys, index, X, vectors, missing, family, fit_options, data)
    notes = row_notes(rows, labels.n_given)
    return fit_many(
        batch,
        keys,
        inputs.encoding,
        family,
        chosen,
        allowed,
        responses.fit,
        responses.predict,
        notes,
        responses.checked_fit,
    )


@dataclass(frozen=True, eq=False)
class _Responses:
    matrix: Floats  # a row per response
    keys: Any
    index: Any
    exog: Any
    vectors: Mapping[str, Any]
    missing: str
    family: Family
    fit_options: Mapping[str, Any]
    data: DataInMemory  # of X and the vectors

    def checked_fit(self, position: int) -> Fit:
        self.data.watch_design()
        self.data.check_unchanged()
        return self.fit(position)

    def fit(self, position: int) -> Fit:
        import pandas as pd

        endog: Any = self.matrix[position]
        if self.index is not None:
            endog = pd.Series(endog, self.index, name=self.keys[position])
        model = GLM(endog, self.exog, self.family, missing=self.missing, **self.vectors)
        return model.fit(**self.fit_options)

    def predict(self, fits: Fits, new: Any, offset: Any, exposure: Any, which: str) -> Any:
        import pandas as pd

        if exposure is not None:
            self.family.link._require_log()
        rows = self.data.prepared().encoding.encode(new, offset, exposure)
        params = fits.params.to_numpy()
        eta = rows.design.times(np.nan_to_num(params).T)
        eta += 0 if rows.offset is None else rows.offset[:, np.newaxis]
        eta[:, np.isnan(params).all(axis=1)] = np.nan
        values = FamilyDistribution(self.family).predict(which, eta.reshape(1, -1))
        by_response = in_given_rows(values.reshape(eta.shape).T, rows.labels)
        return pd.DataFrame(by_response.T, rows.labels.index, self.keys)


def _read_responses(given: Any) -> tuple[Floats, list[Any]]:
    """A copy with a row per response, and their keys."""
    columns = tables.named_columns(given)
    if columns:
        keys = [name for name, _ in columns]
        if len(set(keys)) < len(keys):
            raise InputError("two columns of Y have the same name. Rename one.")
        responses = [as_numbers(values, str(name)) for name, values in columns]
        return np.array(responses, np.float64), keys
    matrix = as_numbers(given, "Y")
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"Y must have a column per response, but its shape is {matrix.shape}.")
    return np.array(matrix.T, np.float64, order="C"), list(range(matrix.shape[1]))
