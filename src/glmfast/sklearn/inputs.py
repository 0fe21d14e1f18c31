"""From an estimator's X, y and formula to what a model reads."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from glmfast.design import tables
from glmfast.design.arrays import default_names, read_arrays, with_ones
from glmfast.design.columns import Factor
from glmfast.design.frames import Frame
from glmfast.design.inputs import Inputs
from glmfast.errors import InputError
from glmfast.formulas.parsing import Atom, Formula, parse, spell


def is_table(X: Any) -> bool:
    return tables.named_columns(X) is not None and getattr(X, "ndim", 2) != 1


def has_factors(X: Any) -> bool:
    frame = Frame(X)
    return any(isinstance(frame.column(name), Factor) for name in frame.names)


def whole_formula(
    given: str | None, names: Collection[str], shifts: Mapping[str, Any], intercept: bool
) -> tuple[str, str]:
    """The formula, and the name in it of y. By default each column that is no shift is a term."""
    response = next(name for k in range(len(names) + 1) if (name := "y" + "_" * k) not in names)
    if given is None:
        taken = [own for own in shifts.values() if isinstance(own, str)]
        terms = [(Atom(name),) for name in names if name not in taken]
        ones = [()] if intercept else []
        return spell(Formula("", (Atom(response),), (*ones, *terms), ())), response
    if not isinstance(given, str):
        raise InputError(f"formula must be text such as '~ x + region', but it is {given!r}.")
    if not intercept:
        raise InputError("a formula decides on its intercept. Write '~ 0 + x', not fit_intercept.")
    if not (left := parse(given).response):
        return f"{response} ~ {given.strip().removeprefix('~')}", response
    if len(left) > 1 or left[0].is_code or left[0].text in names:
        raise InputError(
            "the response is y, so the formula's left side can only give it a name that X lacks. "
            "Write it as '~ x'."
        )
    return given, left[0].text


def refuse_gaps(frame: Frame, names: Collection[str]) -> None:
    for name in names:
        if (gaps := frame.column(name).missing()) is not None and gaps.any():
            raise InputError(
                f"{name!r} is missing (NaN) in row {np.argmax(gaps)}. Impute it first."
            )


def read_matrix(
    y: Any, X: Any, vectors: Mapping[str, Any], intercept: bool, names: Any, also_drop: Any
) -> Inputs:
    inputs: Any = read_arrays(y, X, vectors, "raise", also_drop)
    columns = default_names(X.shape[1], None) if names is None else tuple(names)
    encoding = replace(
        inputs.encoding,
        column_names=("Intercept", *columns) if intercept else columns,
        constant=0 if intercept else None,
        by_name=names is not None,
        labelled=names is not None,
        adds_constant=intercept,
    )
    return replace(
        inputs, design=with_ones(inputs.design) if intercept else inputs.design, encoding=encoding
    )


def read_shifts(offset: Any, exposure: Any) -> dict[str, Any]:
    """They go by position, as all of scikit-learn's data do."""
    given = {"offset": offset, "exposure": exposure}
    return {
        role: np.asarray(own) if np.ndim(own) else own
        for role, own in given.items()
        if own is not None
    }


def read_weights(sample_weight: Any, n_rows: int) -> Any:
    if sample_weight is None:
        return None
    given = np.full(n_rows, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but y has {n_rows:,} rows.")
    if not weights.any():
        raise InputError("every sample weight is zero.")
    return weights
