"""What every model with one linear predictor does to predict."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from glmfast import options
from glmfast._types import Floats
from glmfast.design.inputs import Encoding, NewRows, RowLabels
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.results import batches, prediction
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.sources.opening import is_dask, open_source


class Predicting:
    family: Family
    _encoding: Encoding
    _coefficients: Floats
    _aliased: NullSpace

    def predict(
        self,
        new: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
        key: str | Sequence[str] | None = None,
    ) -> Any:
        """The mean or the linear predictor of new rows. A row with a missing value gives NaN.

        Parameters
        ----------
        new
            Rows in the form that the model was fitted on; by default those it was fitted on.
            `exog` is statsmodels' name for it. A source is read in parts, and a Dask collection
            gives a lazy one.
        offset, exposure
            A number, a value per row or, in a formula model, a column's name. Required if the
            model was given one as an array. One that was a column is found by its name.
        which
            ``"mean"`` or ``"linear"``.
        key
            A column of the new rows, or several, to index the result by. Without it, the result
            has their index, or the one stored in their files, or else their positions.
        """
        linear = options.one_of("which", which, ("mean", "linear")) == "linear"
        keys, given = batches.key_names(key), _one_of_two(new, exog)
        if is_dask(given):
            return batches.lazily(self._without_rows(), given, offset, exposure, which, keys)
        # To a model of arrays, a list of text is a row of bad numbers rather than of paths.
        is_row = isinstance(given, list | tuple) and not hasattr(self._encoding, "formula")
        if not is_row and open_source(given) is not None:
            return batches.joined(
                self.predict_batches(given, offset=offset, exposure=exposure, which=which, key=key)
            )
        rows = self._new_rows(new, exog, offset, exposure)
        eta = prediction.linear_predictor(self._coefficients, self._aliased, self.family, rows)
        values = eta if linear else prediction.mean_of(self.family, eta)
        values = prediction.in_given_rows(values, rows.labels)
        index = batches.key_index(given, keys) if keys else rows.labels.index
        if index is None:
            return values
        import pandas as pd

        return pd.Series(values, index, copy=False)

    def predict_batches(
        self,
        source: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        key: str | Sequence[str] | None = None,
    ) -> Iterator[Any]:
        """As `predict` on a source that is read in parts, with a Series for each part.

        An offset or an exposure must be a number or a column's name.
        """
        predict = partial(self.predict, offset=offset, exposure=exposure, which=which, key=key)
        keys = batches.key_names(key)
        return batches.of_source(self._encoding, predict, source, offset, exposure, keys)

    def _new_rows(self, new: Any, exog: Any, offset: Any, exposure: Any) -> NewRows:
        new = _one_of_two(new, exog)
        if exposure is not None:
            self.family._require_log_link()
        if new is not None:
            return self._encoding.encode(new, offset, exposure)
        if offset is not None or exposure is not None:
            raise InputError(
                "an offset or an exposure needs the rows that it belongs to. Pass new."
            )
        rows, labels = self._own_rows()
        index = labels.kept_index() if self._encoding.labelled else None
        return NewRows(rows.design, RowLabels(len(rows), None, index), rows.offset)

    def _own_rows(self) -> tuple[Rows, RowLabels]:
        raise NotImplementedError

    def _without_rows(self) -> Predicting:
        raise NotImplementedError


def _one_of_two(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise InputError("new and exog are two names for the same rows. Give one.")
    return exog if new is None else new
