"""A model's data as arrays, with the names and labels that its results get."""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.compat.tools.sm_exceptions import MissingDataError, shared
from glmfast.design.arrays import compare_indexes
from glmfast.errors import InputError, calling_frame


class ModelData:
    """`vectors` holds the offset, the exposure and the weights, on the rows that are kept."""

    def __init__(self, endog: Any, exog: Any, missing: str, vectors: Mapping[str, Any]) -> None:
        missing = options.one_of("missing", missing, ("none", "drop", "raise"))
        self.orig_endog, self.orig_exog = endog, exog
        y, x = (
            _numbers(endog, "endog"),
            _numbers(np.ones(len(endog)) if exog is None else exog, "exog"),
        )
        y, x = y[:, 0] if y.shape[1:] == (1,) else y, x[:, np.newaxis] if x.ndim == 1 else x
        if x.ndim != 2 or len(x) != len(y):
            raise InputError(f"endog has {len(y):,} rows, but exog has the shape {x.shape}.")
        self.vectors = {k: _vector(v, k, len(y)) for k, v in vectors.items() if v is not None}
        indexes = [own.index for own in (exog, endog) if isinstance(own, pd.Series | pd.DataFrame)]
        if len(indexes) == 2:
            compare_indexes("exog", indexes[0], "endog", indexes[1])
        self.row_labels = next(iter(indexes), None)
        self.is_pandas, self.missing_row_idx = bool(indexes), list[int]()
        self.endog, self.exog = y, x
        if missing != "none":
            self._drop_gaps(missing)
        self.ynames = _names(endog) or (
            ["y"] if y.ndim == 1 else [f"y{k + 1}" for k in range(y.shape[1])]
        )
        self.ynames = self.ynames[0] if len(self.ynames) == 1 else self.ynames
        self.xnames = _names(exog) or self._default_names()
        self.formula: str | None = None
        self.frame: Any = None
        self.model_spec: Any = None

    @property
    def param_names(self) -> list[Any]:
        return self.xnames

    @property
    def design_info(self) -> Any:
        return self.model_spec

    @cached_property
    def const_idx(self) -> int | None:
        first = self.exog[:100]
        for k in np.flatnonzero((first == first[:1]).all(axis=0) & first.any(axis=0)).tolist():
            if np.ptp(self.exog[:, k]) == 0:
                return k
        return None

    @property
    def k_constant(self) -> int:
        return int(self.const_idx is not None)

    def new_rows(self, exog: Any, transform: bool) -> tuple[Floats, Any]:
        """With their index, if they have one. A row with a missing value stays, as NaN."""
        if self.model_spec is None or not transform:
            index = exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None
            rows, width = _numbers(exog, "exog"), len(self.xnames_of_columns)
            if rows.ndim < 2:
                index = index if width == 1 or index is None else pd.Index([exog.name])
                rows = rows.reshape((-1, 1) if width == 1 else (1, -1))
            if rows.shape[1] != width:
                raise InputError(
                    f"the new rows have {rows.shape[1]} columns, and the model {width}."
                )
            if (
                isinstance(exog, pd.DataFrame)
                and list(exog) != (own := self.xnames_of_columns)
                and set(exog) == set(own)
            ):
                rows = rows[:, list(map(list(exog).index, own))]
            return rows, index
        import patsy

        frame = _as_frame(exog, self.model_spec)
        (design,) = patsy.build_design_matrices(
            [self.model_spec], frame.reset_index(drop=True), return_type="dataframe"
        )
        return design.reindex(range(len(frame))).to_numpy(), frame.index

    @property
    def xnames_of_columns(self) -> list[Any]:
        return self.xnames[: self.n_columns]

    @cached_property
    def n_columns(self) -> int:
        return int(self.exog.shape[1])

    def forget_rows(self) -> None:
        _ = self.n_columns, self.const_idx
        for name in ("endog", "exog", "orig_endog", "orig_exog", "frame", "row_labels"):
            setattr(self, name, None)
        self.vectors, self.missing_row_idx = {}, []

    def __getstate__(self) -> dict[str, Any]:
        stream = io.BytesIO()
        _RecipePickler(stream).dump(self.model_spec)
        return vars(self) | {"model_spec": stream.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, model_spec=pickle.loads(state["model_spec"]))

    def _drop_gaps(self, missing: str) -> None:
        arrays = {"endog": self.endog, "exog": self.exog, **self.vectors}
        gaps = {k: np.isnan(v).reshape(len(v), -1).any(axis=1) for k, v in arrays.items()}
        for name in (name for name in gaps if missing == "raise" and gaps[name].any()):
            raise shared(MissingDataError)(
                f"{name} has a missing value in row {gaps[name].argmax()}. Pass missing='drop'."
            )
        if (lost := np.logical_or.reduce(list(gaps.values()))).any():
            self.endog, self.exog = self.endog[~lost], self.exog[~lost]
            self.vectors = {role: values[~lost] for role, values in self.vectors.items()}
            self.row_labels = None if self.row_labels is None else self.row_labels[~lost]
            self.missing_row_idx = np.flatnonzero(lost).tolist()

    def _default_names(self) -> list[str]:
        count, place = self.n_columns, self.const_idx
        names = [f"x{k + 1}" for k in range(count - (place is not None))]
        return names if place is None else [*names[:place], "const", *names[place:]]


def read_formula(
    formula: str, data: Any, missing: str, vectors: dict[str, Any], environment: Any
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
    """The response, the design and the vectors, on the rows that the formula can use."""
    import patsy

    if environment == -1:
        environment = patsy.EvalEnvironment([])
    elif not isinstance(environment, patsy.EvalEnvironment):
        caller = calling_frame()[0]
        for _ in range(environment if isinstance(environment, int) else 0):
            caller = caller.f_back or caller
        spaces = (
            [environment]
            if isinstance(environment, Mapping)
            else [caller.f_locals, caller.f_globals]
        )
        environment = patsy.EvalEnvironment(spaces)
    index = data.index if isinstance(data, pd.DataFrame) else None
    numbered = data if index is None else data.reset_index(drop=True)
    action = patsy.NAAction("raise" if missing == "raise" else "drop")
    endog, exog = patsy.dmatrices(formula, numbered, environment, action, "dataframe")
    if index is None:
        index = (
            pd.Index(np.arange(len(data[next(iter(data))]))) if isinstance(data, Mapping) else None
        )
        if index is None or not endog.index.isin(index).all():
            return endog, exog, vectors
    kept = endog.index.to_numpy()
    for role, given in vectors.items():
        if np.ndim(given) == 1 and len(given) == len(index):
            vectors[role] = pd.Series(np.asarray(given)[kept], name=getattr(given, "name", None))
    endog.index = exog.index = index[kept]
    return endog, exog, vectors


def _as_frame(exog: Any, recipe: Any) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        is_column = isinstance(exog.name, str) and exog.name in recipe.describe()
        return exog.to_frame() if is_column else exog.to_frame().T.infer_objects()
    if isinstance(exog, Mapping) and not any(map(np.ndim, exog.values())):
        return pd.DataFrame([exog])
    return exog.to_pandas() if hasattr(exog, "to_pandas") else pd.DataFrame(exog)


def _numbers(given: Any, name: str) -> Floats:
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            return (
                given.to_numpy(np.float64, na_value=np.nan)
                if _has_extension_types(given)
                else given.to_numpy(np.float64)
            )
        if np.iscomplexobj(given):
            raise TypeError("it holds complex numbers")
        return np.asarray(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold numbers, but {error}. For text, use a formula."
        ) from None


def _has_extension_types(given: pd.Series | pd.DataFrame) -> bool:
    kinds = given.dtypes if isinstance(given, pd.DataFrame) else [given.dtype]
    return not all(isinstance(kind, np.dtype) for kind in kinds)


def _vector(given: Any, role: str, count: int) -> Floats:
    values = _numbers(given, role)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape not in ((), (count,)):
        raise InputError(f"{role} has the shape {values.shape}, but endog has {count:,} rows.")
    return np.full(count, values) if values.ndim == 0 else values


def _names(given: Any) -> Any:
    if isinstance(given, pd.Series):
        return [] if given.name is None else [given.name]
    return list(getattr(given, "columns", ()))


class _RecipePickler(pickle.Pickler):
    """patsy declines to pickle its objects, though they are plain, and hold no rows."""

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, ModuleType):
            return import_module, (thing.__name__,)
        if type(thing).__module__ == "patsy.origin":  # a place in the formula, for messages
            return type(thing), (thing.code, thing.start, thing.end)
        if hasattr(thing, "__patsy_stateful_transform__"):  # it goes by its class's name
            return sys.modules["patsy"].stateful_transform, (thing.__patsy_stateful_transform__,)
        refusal = getattr(sys.modules.get("patsy.util"), "no_pickling", None)
        if isinstance(thing, type) or getattr(type(thing), "__getstate__", None) is not refusal:
            return NotImplemented
        return object.__new__, (type(thing),), object.__getstate__(thing)
