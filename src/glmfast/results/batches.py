"""Predictions for data that are read in parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from glmfast.errors import InputError
from glmfast.sources.base import visit_part
from glmfast.sources.opening import is_dask, is_dask_array, open_source


def of_source(
    encoding: Any,
    predict: Callable[[Any], Any],
    data: Any,
    offset: Any,
    exposure: Any,
    keys: Sequence[str],
) -> Iterator[Any]:
    """Each part's predictions, by their keys, their stored index or their place in the source."""
    source: Any = None if is_dask(data) else open_source(data)
    if source is None or not hasattr(encoding, "formula"):
        raise InputError(
            "prediction in batches needs a formula model, and Parquet, a pyarrow dataset, a "
            "LazyFrame or a function that returns frames. For other data, use predict."
        )
    _require_single(offset, exposure)

    def batches() -> Iterator[Any]:
        names = [*encoding.columns_needed(offset, exposure), *keys] or source.names()[:1]
        numbering = _Numbering()
        for frame, place in source.frames(names, indexed=not keys):
            frame.first_row = place.first_row
            values = visit_part(lambda rows, _: predict(rows), frame, place)
            yield values if keys else values.set_axis(numbering.index_of(frame))

    return _without_restarts(batches()) if callable(data) and not keys else batches()


def _without_restarts(batches: Iterator[Any]) -> Iterator[Any]:
    """Frames that each counted their rows from zero, and were then filtered or sorted, repeat one
    another's labels. The first two show that, and then all rows get their positions.
    """
    import pandas as pd

    def may_be_count(batch: Any) -> bool:
        return bool(batch.index.name is None and batch.index.dtype.kind in "iu")

    first = next(batches, None)
    if first is None:
        return
    waiting = [first]
    if not may_be_count(first) or first.index.equals(pd.RangeIndex(len(first))):
        yield waiting.pop()  # its labels do not depend on the next frame
    following = list(islice(batches, 1))
    restarts = may_be_count(first) and any(
        may_be_count(second) and second.index.isin(first.index).any() for second in following
    )
    start = 0 if waiting else len(first)
    for batch in chain(waiting, following, batches):
        yield batch.set_axis(pd.RangeIndex(start, start + len(batch))) if restarts else batch
        start += len(batch)


class _Numbering:
    """A part keeps its own index, unless the parts' indexes merely count their rows."""

    def __init__(self) -> None:
        self._n_rows = self._last_count = 0
        self._counting = True

    def index_of(self, frame: Any) -> Any:
        import pandas as pd

        own, start = frame.index, self._n_rows
        self._n_rows += frame.n_rows
        if own is not None and self._counting:
            self._counting = (
                isinstance(own, pd.RangeIndex)
                and (own.name, own.step) == (None, 1)
                and own.start in (0, self._last_count)
            )
            self._last_count = getattr(own, "stop", 0)
        if own is None or self._counting:
            return pd.RangeIndex(start, self._n_rows)
        return own.copy(deep=True)  # an iterator may fill its arrays again


def key_names(key: Any) -> list[str]:
    names = [] if key is None else [key] if isinstance(key, str) else key
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f"key must be a column's name or a list of them, not {key!r:.60}.")
    return list(names)


def key_index(new: Any, keys: Sequence[str]) -> Any:
    from glmfast.design.frames import Frame, as_index

    if new is None or (hasattr(new, "dtype") and new.ndim == 2):
        raise InputError("key names a column of the new rows, so they must be a table.")
    return as_index(new if isinstance(new, Frame) else Frame(new), keys, keys)


def joined(parts: Iterable[Any]) -> Any:
    import pandas as pd

    return pd.concat([part for part in parts if len(part)] or [pd.Series(np.empty(0))])


def lazily(
    predict: Callable[..., Any], data: Any, offset: Any, exposure: Any, keys: Sequence[str]
) -> Any:
    """A Dask Series or array. `predict` goes to the workers, so its fit must hold no rows."""
    if keys or not is_dask_array(data):
        _require_single(offset, exposure)
        predict = partial(predict, offset=offset, exposure=exposure, key=keys)
        if not keys:
            return data.map_partitions(predict, meta=(None, "f8"))
        import pandas as pd

        meta = pd.Series(np.empty(0), key_index(data._meta, keys))
        return data.map_partitions(predict, meta=meta).clear_divisions()
    import dask.array as da

    from glmfast.sources.distributed import with_whole_rows

    data = with_whole_rows(data)
    shifts: list[Any] = []
    for values in (offset, exposure):
        shifts += (
            (da.asarray(values).rechunk((data.chunks[0],)), "i")
            if np.ndim(values)
            else (values, None)
        )
    predict = partial(_predict_block, predict)
    return da.blockwise(
        predict, "i", data, "ij"[: data.ndim], *shifts, concatenate=True, meta=np.empty(0)
    )


def _predict_block(predict: Callable[..., Any], block: Any, offset: Any, exposure: Any) -> Any:
    return np.asarray(predict(block, offset=offset, exposure=exposure))


def _require_single(*shifts: Any) -> None:
    if any(np.ndim(shift) for shift in shifts):
        raise InputError(
            "with data that are read in parts, an offset or an exposure must be a number or a "
            "column's name."
        )
