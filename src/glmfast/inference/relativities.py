"""A multiplicative model as a tariff: a factor for each level."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats, Mask
from glmfast.design.inputs import RowLabels
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, InputError, RankWarning, SeparationWarning, listing, warn
from glmfast.inference.derived import require_ratios
from glmfast.inference.displays import MOST_CELLS
from glmfast.inference.holdout import scored_rows
from glmfast.results.abilities import Trait
from glmfast.results.cells import ReportedTerm, reported_terms
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.posterior import central_limits

if TYPE_CHECKING:
    import pandas as pd

    from glmfast.design.columns import Column

_MOST_VALUES = 120  # of a curve's variable, such as ages. With more, it is shown at some of them.


class _Lines(NamedTuple):
    levels: Sequence[Any]
    exposure: Floats
    contrasts: Floats  # of the term's own parameters


class _Portfolio(NamedTuple):
    columns: Mapping[str, Column]
    sizes: Floats


def relativities(
    fit: Fit, alpha: float = 0.05, *, data: Any = None, **new_rows: Any
) -> pd.DataFrame:
    """A row for each level of each term: `variable`, `level`, `exposure`, `estimate`, `lower`,
    `upper`.

    A row's rate is the product of the intercept's `estimate` and of those of its levels; under the
    logit link, its odds are. A number has its factor per unit, and a spline or a smooth one for
    each value. Absorbed and random effects are left to their own tables.

    Parameters
    ----------
    fit
        A model with the log, logit or cloglog link.
    alpha
        One minus the level of the intervals.
    data, **new_rows
        Whose exposure to show, as in `evaluate`; by default that of the fitted rows. A loaded model
        has none without them.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8], "g": list("aabb")}, "poisson")
    >>> gf.relativities(fit).round(2)
        variable level  exposure  estimate  lower  upper
    0  Intercept             4.0       2.0   0.75   5.33
    1          g     a       2.0       1.0   1.00   1.00
    2          g     b       2.0       3.0   0.97   9.30
    """
    import pandas as pd

    parts = parts_of(fit, "gf.relativities")
    require_ratios(parts, "relativities")
    critical, terms = critical_value(alpha, parts.estimates.df), list(reported_terms(parts))
    terms = [own for own in terms if parts.distribution.has_ratios(own.prefix + own.name)]
    portfolio = _portfolio(parts, terms, data, new_rows)
    found, left_out = [], []
    for own in terms:
        lines = _of_curve(own, portfolio) if own.is_curve else _of_cells(parts, own, portfolio)
        if lines is None:
            left_out.append(repr(own.prefix + own.name))
            continue
        columns = {
            "variable": own.prefix + own.name,
            "level": pd.Series(list(lines.levels), dtype=object),
        }
        estimates = _estimates(parts, own, lines.contrasts, critical)
        found.append(pd.DataFrame({**columns, "exposure": lines.exposure, **estimates}))
    if left_out:
        warn(
            f"The table lacks {listing(left_out)}: only a curve of one variable has relativities, "
            "and they need rows. Pass data= for a loaded model, or use gf.effects.",
            DataWarning,
        )
    if not found:
        raise InputError("the model has no term with relativities.")
    table = pd.concat(found, ignore_index=True)
    _warn_of_gaps(table, table.pop("unknown").to_numpy(), table.pop("infinite").to_numpy())
    return table


def _portfolio(
    parts: Parts, terms: Sequence[ReportedTerm], data: Any, given: Mapping[str, Any]
) -> _Portfolio | None:
    training = parts.training
    has_rows = training is not None and (training.in_memory or training.source is not None)
    if data is None and not has_rows and not given:
        return None
    atoms = [atom for own in terms for atom in own.atoms]
    names = list(dict.fromkeys(name for atom in atoms for name in atom.expression.columns))
    scored = scored_rows(parts, "gf.relativities", data, given, names)
    return _Portfolio(dict(zip(names, scored.columns, strict=True)), scored.sizes)


def _of_cells(parts: Parts, own: ReportedTerm, portfolio: _Portfolio | None) -> _Lines:
    counts = [len(factor.levels or ()) for factor in own.factors]
    if (size := math.prod(counts)) * len(parts.labels) > MOST_CELLS:
        raise InputError(
            f"{own.name!r} has {size:,} cells, and the limit for a model of this width is "
            f"{MOST_CELLS // len(parts.labels):,}. Merge levels, or use gf.ratios."
        )
    cells, contrasts = own.cells()
    has_number = len(own.factors) < len(own.term.factors)
    levels = [key[0] if len(key) == 1 else ":".join(map(str, key)) for key in cells]
    if has_number:
        levels = [f"{level}, per unit" if counts else "per unit" for level in levels]
    if portfolio is None:
        return _Lines(levels, np.full(size, np.nan), contrasts)
    labels, codes = RowLabels(len(portfolio.sizes)), np.zeros(len(portfolio.sizes), np.int64)
    sizes, are_flags = portfolio.sizes, bool(own.atoms)
    for atom in own.atoms:
        value: Any = atom.without_unseen(atom.evaluate(portfolio.columns, labels))[0]
        are_flags &= value.is_discrete
        if atom.levels is None:
            sizes = sizes * (value.columns[0].values != 0)
        else:
            codes = codes * len(atom.levels) + atom.codes(value.factor, labels)
    exposure = np.bincount(codes, sizes, size).astype(np.float64)
    if has_number and are_flags and counts:
        levels = [level.replace("per unit", "True") for level in levels]
    elif has_number and are_flags:
        exposure = np.append(portfolio.sizes.sum() - exposure, exposure)
        return _Lines([False, True], exposure, np.vstack([0 * contrasts, contrasts]))
    return _Lines(levels, exposure, contrasts)


def _of_curve(own: ReportedTerm, portfolio: _Portfolio | None) -> _Lines | None:
    from glmfast.design.columns import Numbers

    atom, *others = own.atoms
    name, *more = atom.expression.columns
    if (
        portfolio is None
        or others
        or more
        or not isinstance(column := portfolio.columns[name], Numbers)
    ):
        return None
    values, codes = np.unique(column.values, return_inverse=True)
    exposure = np.bincount(codes, portfolio.sizes).astype(np.float64)
    if len(values) > _MOST_VALUES:  # each stands for the exposure up to it
        totals = exposure.cumsum()
        shown = np.searchsorted(totals, totals[-1] * np.linspace(0, 1, 21)).clip(0, len(values) - 1)
        shown = np.unique([*shown, len(values) - 1])
        values, exposure = values[shown], np.diff(totals[shown], prepend=0)
    labels = RowLabels(len(values))
    matrix = atom.as_matrix(atom.evaluate({name: Numbers(values)}, labels), labels)
    return _Lines(values.tolist(), exposure, own.contrasts([matrix]))


def _estimates(parts: Parts, own: ReportedTerm, of_term: Floats, critical: float) -> dict[str, Any]:
    estimates, contrasts = parts.estimates, np.zeros((len(of_term), len(parts.labels)))
    contrasts[:, own.positions] = of_term
    unknown, infinite = estimates.aliased.seen_in(contrasts), estimates.separated.seen_in(contrasts)
    values = np.where(unknown, np.nan, contrasts @ estimates.coefficients)
    errors, is_moving = np.zeros(len(values)), of_term.any(axis=1)
    errors[is_moving] = estimates.covariance.errors_of(
        Design(int(is_moving.sum()), (contrasts[is_moving],))
    )
    margins = np.where(infinite | (not parts.has(Trait.INTERVALS)), np.nan, critical * errors)
    with np.errstate(over="ignore"):
        found = np.exp([values, values - margins, values + margins])
        if (posterior := estimates.posterior) is not None:
            alpha = 2 * scipy.special.ndtr(-critical)
            found[1:] = np.exp(central_limits(posterior.coefficients @ contrasts.T, alpha)).T
    named = dict(zip(("estimate", "lower", "upper"), found, strict=True))
    return named | {"unknown": unknown, "infinite": infinite & ~unknown}


def _warn_of_gaps(table: pd.DataFrame, unknown: Mask, infinite: Mask) -> None:
    names = [f"{a} {b}".strip() for a, b in zip(table["variable"], table["level"], strict=True)]
    if unknown.any():
        warn(
            f"The relativities of {listing(list(map(repr, compress(names, unknown))))} are NaN: "
            "the data cannot tell them from others. Merge levels, or drop a term.",
            RankWarning,
        )
    if infinite.any():
        warn(
            f"The relativities of {listing(list(map(repr, compress(names, infinite))))} run off to "
            "zero or infinity, and have no interval. Some level has no event, or only events; if "
            "all of a factor's are listed, it is the baseline. Merge that level with another.",
            SeparationWarning,
        )
