"""A fit's smooths: where they stand among the coefficients, how much they bend, and their tests."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats, Indices
from glmfast.plain import from_plain, to_plain
from glmfast.records.checks import require

if TYPE_CHECKING:
    import pandas as pd

    from glmfast.formulas.predictors import Predictor
    from glmfast.formulas.smooths import Smooth


class SmoothCurve(NamedTuple):
    """A smooth, or one level of it."""

    name: str
    predictor: Predictor
    smooth: Smooth
    level: int
    columns: Indices


class CurveEstimates(NamedTuple):
    edf: float
    df: float  # of its test
    statistic: float
    pvalue: float
    penalties: tuple[float, ...]  # λ for each variable


def curves_of(encoding: Any) -> list[SmoothCurve]:
    def found() -> Iterator[SmoothCurve]:
        terms = {term.name: term for term in encoding.terms}
        for atom, predictor in encoding.layout.predictors.items():
            if (smooth := predictor.expression.smooth) is not None and atom.text in terms:
                names = [f"{atom.text}[{level}]" for level in smooth.levels or ()] or [atom.text]
                parts = np.split(np.array(terms[atom.text].columns), len(names))
                yield from (
                    SmoothCurve(name, predictor, smooth, k, parts[k])
                    for k, name in enumerate(names)
                )

    return list(found()) if hasattr(encoding, "layout") else []


def n_integrated(curves: Sequence[SmoothCurve]) -> int:
    """How many parameters fewer a marginal likelihood has than coefficients: those with a penalty,
    less the λ that it estimates."""
    count = 0
    for smooth in (curve.smooth for curve in curves):
        rows = smooth.roughness[np.array(smooth.penalties or [1.0] * len(smooth.bases)) > 0]
        count += int(rows.any(axis=0).sum()) - (
            0 if smooth.penalties else int(rows.any(axis=1).sum())
        )
    return count


def wald_test(
    coefficients: Floats, covariance: Floats, information: Floats, df: float, df_scale: float | None
) -> tuple[float, float, float]:
    """Wood's (2013) test that a curve is zero: its degrees of freedom, statistic and p-value.

    It keeps the `df` directions in which the fitted values vary most, since the penalty has left
    the others no power. A fraction of one more is blended in, so that the statistic has the mean
    and variance of χ². With an estimated dispersion it is divided by `df`, and held against F.
    """
    if not (
        len(coefficients) and np.isfinite(covariance).all() and covariance.diagonal().min() > 0
    ):
        return math.nan, math.nan, math.nan
    sds = np.sqrt(covariance.diagonal())
    sizes, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    sizes, axes = np.sqrt(sizes[kept := sizes > 1e-12]), axes[:, kept]
    root = sds[:, np.newaxis] * axes * sizes
    turns = np.linalg.eigh(root.T @ information @ root)[1][:, ::-1]
    z = turns.T @ (axes.T @ (coefficients / sds) / sizes)
    df = min(max(df, 1.0), len(z))
    whole, share = int(df), df % 1
    statistics = np.sum(z[:whole] ** 2) + np.zeros(2)
    if share:  # the sign of a direction is arbitrary, so both are taken
        blend = math.sqrt(2 * share * (1 - share)) * z[whole - 1] * z[whole]
        statistics += share * z[whole] ** 2 + np.array([-blend, blend])
    statistics = np.maximum(statistics, 0)
    if df_scale is None:
        return df, float(statistics.mean()), float(scipy.special.chdtrc(df, statistics).mean())
    return (
        df,
        float(statistics.mean() / df),
        float(scipy.special.fdtrc(df, df_scale, statistics / df).mean()),
    )


def smooth_table(
    curves: Sequence[SmoothCurve], estimates: Sequence[CurveEstimates]
) -> pd.DataFrame:
    import pandas as pd

    count = max(len(own.penalties) for own in estimates)
    rows = [[*own[:4], *own.penalties, math.nan][: 4 + count] for own in estimates]
    columns = ["edf", "df", "statistic", "pvalue", "penalty", "penalty_2"][: 4 + count]
    return pd.DataFrame(rows, [curve.name for curve in curves], columns)


def to_record(estimates: Sequence[CurveEstimates]) -> list[Any]:
    return [[to_plain(float(value)) for value in (*own[:4], *own.penalties)] for own in estimates]


def from_record(record: Sequence[Any], curves: Sequence[SmoothCurve]) -> tuple[CurveEstimates, ...]:
    require(
        [len(own) for own in record] == [4 + len(curve.smooth.bases) for curve in curves],
        "its smooths do not fit its formula",
    )
    rows = [[float(from_plain(value)) for value in own] for own in record]
    return tuple(CurveEstimates(own[0], own[1], own[2], own[3], tuple(own[4:])) for own in rows)
