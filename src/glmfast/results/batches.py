"""Predictions for data that are read in parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from glmfast.errors import InputError
from glmfast.sources.base import visit_part
from glmfast.sources.opening import is_dask, is_dask_array, open_source


def of_source(
    encoding: Any, predict: Callable[[Any], Any], data: Any, offset: Any, exposure: Any
) -> Iterator[Any]:
    """Each part's predictions, indexed by the rows' positions in the whole source."""
    source = None if is_dask(data) else open_source(data)
    if source is None or not hasattr(encoding, "formula"):
        raise InputError(
            "prediction in batches needs a formula model, and Parquet, a pyarrow dataset, a "
            "LazyFrame or a function that returns frames. For other data, use predict."
        )
    _require_single(offset, exposure)

    def batches() -> Iterator[Any]:
        start, names = 0, encoding.columns_needed(offset, exposure) or source.names()[:1]
        for part, place in source.parts(names):
            values = visit_part(lambda columns, at: predict(_with_place(columns, at)), part, place)
            values.index += start
            start += len(values)
            yield values

    return batches()


def joined(parts: Iterable[Any]) -> Any:
    import pandas as pd

    return pd.Series(
        np.concatenate([np.empty(0), *(part.to_numpy() for part in parts)]), copy=False
    )


def lazily(fit: Any, data: Any, offset: Any, exposure: Any, which: str) -> Any:
    """A Dask Series or array. `fit` goes to the workers, so it must hold no rows."""
    if not is_dask_array(data):
        _require_single(offset, exposure)
        predict = partial(fit.predict, offset=offset, exposure=exposure, which=which)
        return data.map_partitions(predict, meta=(None, "f8"))
    import dask.array as da

    data = data.rechunk(dict.fromkeys(range(1, data.ndim), -1))
    shifts: list[Any] = []
    for values in (offset, exposure):
        shifts += (
            (da.asarray(values).rechunk((data.chunks[0],)), "i")
            if np.ndim(values)
            else (values, None)
        )
    predict = partial(_predict_block, fit, which)
    return da.blockwise(
        predict, "i", data, "ij"[: data.ndim], *shifts, concatenate=True, meta=np.empty(0)
    )


def _predict_block(fit: Any, which: str, block: Any, offset: Any, exposure: Any) -> Any:
    return np.asarray(fit.predict(block, offset=offset, exposure=exposure, which=which))


def _with_place(columns: Any, place: Any) -> Any:
    from glmfast.design.frames import Frame

    return Frame(columns, place.first_row)


def _require_single(*shifts: Any) -> None:
    if any(np.ndim(shift) for shift in shifts):
        raise InputError(
            "with data that are read in parts, an offset or an exposure must be a number or a "
            "column's name."
        )
