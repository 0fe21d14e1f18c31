"""How well predictions agree with what happened, in the training rows or in new ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.diagnostics.goodness import area_under, rank_groups
from glmfast.errors import DataWarning, InputError, warn
from glmfast.fitting.null_model import null_deviance
from glmfast.inference.holdout import Scored, scored_rows
from glmfast.results.abilities import Trait
from glmfast.results.fit import Fit, parts_of

if TYPE_CHECKING:
    import pandas as pd

    from glmfast.design.columns import Column

_FEW_VALUES, _USUAL_BANDS = 20, 10
_MOST_CELLS = 1_000_000


class GroupTotals(NamedTuple):
    """All but the exposure have a row for each outcome."""

    exposure: Floats
    actual: Floats
    expected: Floats
    variance: Floats  # of the actual, under the model

    @classmethod
    def of(cls, scored: Scored, codes: Indices, count: int = 0) -> GroupTotals:
        def sums(values: Floats) -> Floats:
            return np.array([np.bincount(codes, own, count) for own in values])

        vectors = scored.actual, scored.expected, scored.variances
        return cls(sums(scored.sizes[np.newaxis])[0], *map(sums, vectors))

    @classmethod
    def by_rate(cls, scored: Scored, groups: int, outcome: int = 0) -> GroupTotals:
        """In groups of about equal exposure, from the lowest predicted rate to the highest."""
        codes = rank_groups(scored.ranks(outcome), scored.sizes, groups)
        return cls.of(scored, codes).without_empty()

    def without_empty(self) -> GroupTotals:
        return GroupTotals._make(own[..., self.exposure > 0] for own in self)


def actual_expected(
    fit: Fit, by: Any, data: Any = None, *, bands: Any = None, **new_rows: Any
) -> pd.DataFrame:
    """For each level or band: its `exposure`, the `actual` and `expected` totals, and their
    `ratio`.

    Weights and trials count in all of them. Without an exposure, each observation has one unit.

    Parameters
    ----------
    fit
        A fitted or loaded model. For classes, there is a row for each level and class.
    by
        The name of any column, a list of names, or a value per row. Rows where it is missing have
        a level of their own.
    data
        New rows with their response, as in `evaluate`; by default the fitted ones.
    bands
        For a number or a date: how many bands of equal exposure, or a number's edges. By default
        there are ten, unless it has at most 20 values or the formula makes a factor of it.
    **new_rows
        As in `evaluate`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ 1", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.actual_expected(fit, "g")["ratio"].round(6).to_dict()
    {'a': 0.5, 'b': 1.5}
    """
    import pandas as pd

    _, index, totals = totals_by(fit, "gf.actual_expected", by, data, bands, new_rows)
    if len(totals.actual) > 1:
        levels = [
            index.get_level_values(k).repeat(len(totals.actual)) for k in range(index.nlevels)
        ]
        classes = list(parts_of(fit, "gf.actual_expected").distribution.outcomes) * len(index)
        index = pd.MultiIndex.from_arrays([*levels, pd.Index(classes, name="class")])
    columns = {"actual": totals.actual.T.ravel(), "expected": totals.expected.T.ravel()}
    table = pd.DataFrame({"exposure": totals.exposure.repeat(len(totals.actual)), **columns}, index)
    return table.assign(ratio=table["actual"] / table["expected"])


def totals_by(
    fit: Fit, purpose: str, by: Any, data: Any, bands: Any, given: dict[str, Any]
) -> tuple[Scored, pd.Index, GroupTotals]:
    """Of the levels that have any exposure."""
    import pandas as pd

    parts = parts_of(fit, purpose)
    are_names = (
        isinstance(by, list | tuple) and 0 < len(by) < 4 and all(isinstance(k, str) for k in by)
    )
    wanted = list(by) if are_names else [by]
    scored = scored_rows(parts, purpose, data, given, wanted)
    names = [own if isinstance(own, str) else getattr(own, "name", None) for own in wanted]
    found = [_levels(scored, *own, bands) for own in zip(names, scored.columns, strict=True)]
    shape = [len(levels) for levels, _ in found]
    if len(shape) > 1 and math.prod(shape) > _MOST_CELLS:
        raise InputError(
            f"those columns have {math.prod(shape):,} combinations, and the limit is "
            f"{_MOST_CELLS:,}."
        )
    codes = np.ravel_multi_index([own for _, own in found], shape)
    totals = GroupTotals.of(scored, np.asarray(codes), math.prod(shape))
    indexes = [
        pd.Index(list(levels), name=name) for name, (levels, _) in zip(names, found, strict=True)
    ]
    index = indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)
    return scored, index[totals.exposure > 0], totals.without_empty()


def _levels(scored: Scored, name: Any, column: Column, bands: Any) -> tuple[Sequence[Any], Any]:
    """With each row's place among them."""
    from glmfast.design.columns import Factor, Numbers
    from glmfast.formulas.factors import OUTSIDE, UnfitFactor, band_codes, band_names, read_edges

    if bands is not None and isinstance(column, Factor):
        raise InputError(
            f"bands are for numbers and dates, but {name or 'by'!r} has levels already."
        )
    levels: Sequence[Any]
    if np.ndim(bands):
        try:
            edges = read_edges(bands)
        except UnfitFactor as error:
            raise InputError(f"bands {error}") from None
        if not isinstance(column, Numbers):
            raise InputError("edges are for numbers. For dates, give how many bands you want.")
        levels, codes = [*band_names(edges), OUTSIDE], band_codes(column.as_floats(), edges)
    elif isinstance(column, Factor):
        levels, codes = column.levels, column.codes
    else:
        levels, codes = _bands(scored, name, column, bands)
    return [*levels, "(missing)"], np.where(codes < 0, np.int64(len(levels)), codes)


def _bands(scored: Scored, name: Any, column: Column, bands: Any) -> tuple[Sequence[Any], Any]:
    """A band is named by the least and the greatest value in it."""
    import pandas as pd

    from glmfast.design.columns import Numbers

    layout: Any = getattr(scored.parts.predictors[0].encoding, "layout", None)
    own = [p.expression for p in layout.predictors.values() if p.levels] if layout else []
    gaps = column.missing()
    for expression in own if bands is None and (gaps is None or not gaps.any()) else ():
        if expression.banded_column == name:
            value = expression.evaluate({name: column}, scored.labels)
            return value.factor.levels, value.factor.codes
    if isinstance(column, Numbers) and column.values.dtype.kind == "b":
        return (factor := column.as_factor()).levels, factor.codes
    values = getattr(column, "series", None)
    if isinstance(column, Numbers):
        values = column.values if column.gaps is None else column.as_floats()
    ranks, distinct = pd.factorize(values, sort=True)
    is_factor = any(expression.plain_column == name for expression in own)
    if bands is None and (is_factor or len(distinct) <= _FEW_VALUES):
        return distinct.tolist(), ranks
    count = _USUAL_BANDS if bands is None else options.whole_number("bands", bands, 1)
    known = ranks >= 0
    codes = np.full(len(ranks), -1)
    codes[known] = rank_groups(ranks[known], scored.sizes[known], count)
    of_distinct = np.empty(len(distinct), np.int64)
    of_distinct[ranks[known]] = codes[known]
    firsts = np.unique(of_distinct, return_index=True)[1]
    ends = distinct[np.column_stack([firsts, np.append(firsts[1:], len(distinct)) - 1]).ravel()]
    texts = _distinct_texts(ends.tolist())
    pairs = zip(texts[::2], texts[1::2], strict=True)
    return [low if low == high else f"{low} to {high}" for low, high in pairs], codes


def _distinct_texts(values: Sequence[Any]) -> list[str]:
    """Of each band's two ends, with as few digits as tell the bands apart."""
    if not isinstance(values[0], float):
        return [str(own).removesuffix(" 00:00:00") for own in values]
    for digits in range(3, 18):
        texts = [
            f"{own:.0f}" if 1e3 <= abs(own) < 1e9 and digits == 3 else f"{own:.{digits}g}"
            for own in values
        ]
        if len(set(texts[::2])) == len(set(texts[1::2])) == len(values) // 2:
            break
    return texts


def evaluate(fit: Fit, data: Any = None, **new_rows: Any) -> pd.Series:
    """Scores of the predictions, for the fitted rows or for others.

    `deviance` is the total, and `deviance_explained` its fall from that of the one rate that suits
    these rows best. `gini` is twice the area between the diagonal and the Lorenz curve of the rows
    in the order of their predicted rates. A binomial response also has `auc`, `brier` and
    `calibration_error`, the mean gap between the fitted and the observed share in ten groups.

    Parameters
    ----------
    fit
        A fitted or loaded model. Classes have the two deviance scores and `brier`.
    data
        A table or a source with the response; for a model of arrays, ``(endog, exog)``. Rows with a
        missing value are left out, and ``attrs["n_rows"]`` says how many were scored.
    **new_rows
        `offset`, `exposure`, `var_weights`, `freq_weights` and `zero_offset`, where the model was
        given arrays for them; `unseen` and `random` as in `Fit.predict`; and `functions`,
        if the response of a loaded model needs any.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.evaluate(fit, {"y": [1, 9], "g": list("ab")})[["actual_over_expected", "gini"]].round(6)
    actual_over_expected    1.25
    gini                    0.40
    dtype: float64
    """
    import pandas as pd

    parts = parts_of(fit, "gf.evaluate")
    scored, distribution = scored_rows(parts, "gf.evaluate", data, new_rows), parts.distribution
    rows, counts = scored.rows, scored.rows.observation_counts
    with np.errstate(all="ignore"):
        squares = distribution.residuals("deviance", rows, scored.eta) ** 2
        deviance: Any = np.sum(counts * squares, where=counts > 0)
        scores = {
            "deviance": deviance,
            "deviance_explained": 1 - deviance / _null_deviance(scored, deviance),
        }
        if count := np.count_nonzero(~np.isfinite(squares) & (counts > 0)):
            warn(
                f"The deviance is not finite: the model rules out the response of {count:,} of the "
                "rows, as it does an event in a level that had none. Merge such levels.",
                DataWarning,
            )
        if parts.has(Trait.MEAN):
            scores["actual_over_expected"] = scored.actual.sum() / scored.expected.sum()
            ranks = scored.ranks()
            scores["gini"] = gini(*lorenz_curve(scored, ranks))
        if distribution.is_proportion and (parts.has(Trait.FAMILY) or not parts.has(Trait.MEAN)):
            y, mu = distribution.observed(rows), scored.mean
            if parts.has(Trait.MEAN):
                misses, hits = (
                    _shares(np.bincount(ranks, own)[::-1])
                    for own in (scored.sizes - scored.actual[0], scored.actual[0])
                )
                scores["auc"] = area_under(misses, hits)
            scores["brier"] = (
                np.sum(rows.prior_weights * (y * (1 - 2 * mu) + mu**2)) / rows.totals.weight
            )
            if parts.has(Trait.MEAN):
                totals = GroupTotals.of(scored, rank_groups(ranks, scored.sizes, 10))
                scores["calibration_error"] = (
                    np.abs(totals.actual - totals.expected).sum() / totals.exposure.sum()
                )
    found = pd.Series(scores, dtype=float)
    found.attrs["n_rows"] = rows.totals.n_rows
    return found


def lorenz_curve(scored: Scored, ranks: Indices) -> tuple[Floats, Floats]:
    """The shares of the exposure and of the response up to each rank. NaN if a response is
    negative, or all are zero."""
    actual = scored.actual[0] if scored.actual.min() >= 0 else np.full(len(ranks), np.nan)
    return _shares(np.bincount(ranks, scored.sizes)), _shares(np.bincount(ranks, actual))


def gini(exposure: Floats, actual: Floats) -> float:
    return 1 - 2 * area_under(exposure, actual)


def _shares(sums: Any) -> Floats:
    with np.errstate(all="ignore"):
        return np.append(0.0, sums.cumsum() / sums.sum())


def _null_deviance(scored: Scored, deviance: float) -> float:
    """With the best constant for each predictor, beside the offset."""
    parts, rows, distribution = scored.parts, scored.rows, scored.parts.distribution
    if parts.has(Trait.FAMILY):
        return null_deviance(rows, parts.family.family, intercept=True) or math.nan
    weights = rows.prior_weights

    def log_likelihood(eta: Floats) -> float:
        return float(np.sum(weights * distribution.log_likelihoods(rows, eta), where=weights > 0))

    if not parts.has(Trait.MEAN):
        sizes = scored.actual.sum(axis=1)
        null = scipy.special.xlogy(sizes, sizes / sizes.sum()).sum()
    else:
        from scipy.optimize import minimize

        offsets = np.zeros(scored.eta.shape)
        offsets[0] = rows.offset_or_zeros
        start = np.clip(np.median(scored.eta - offsets, axis=1), -15, 15)
        best = minimize(
            lambda b: -log_likelihood(offsets + b[:, np.newaxis]) / weights.sum(), start
        )
        null = -best.fun * weights.sum()
    return deviance + 2 * (log_likelihood(scored.eta) - null)
