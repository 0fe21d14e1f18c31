"""Several fits of the same rows, side by side."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from glmfast._types import Floats
from glmfast.errors import ConvergenceWarning, DataWarning, InputError, warn
from glmfast.families import NegativeBinomial, Poisson
from glmfast.inference.refits import warn_if_robust
from glmfast.inference.significance import Test
from glmfast.results.fit import Fit, require_fit
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows

if TYPE_CHECKING:
    import pandas as pd

_UNTESTED = (math.nan,) * 3
_DISCRETE = ("binomial", "poisson", "negative_binomial")


def compare(*fits: Fit, test: str | None = None) -> pd.DataFrame:
    """Rank fits of the same rows by AIC and BIC, and test each against the one before it.

    `df`, `statistic` and `pvalue` are NaN where neither of the two is nested in the other.

    Parameters
    ----------
    *fits
        Two or more fits.
    test
        ``"lr"`` or ``"f"``. By default F where the dispersion is estimated.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [1, 3, 4, 8, 9, 7], "g": list("aabbcc")}
    >>> fits = [gf.glm(formula, data, "poisson") for formula in ("y ~ 1", "y ~ g")]
    >>> gf.compare(*fits)[["aic_rank", "df", "pvalue"]].round(4)
           aic_rank   df  pvalue
    y ~ 1       2.0  NaN     NaN
    y ~ g       1.0  2.0  0.0187
    """
    import pandas as pd

    if len(fits) < 2:
        raise InputError("gf.compare needs two or more fits, each as an argument of its own.")
    for position, fit in enumerate(fits):
        require_fit(fit, "gf.compare")._trained("gf.compare").check_unchanged()
        _require_comparable(fits[0], fit, position + 1)
    if not all(fit.converged for fit in fits):
        warn("Some fit has not converged, so the comparison does not hold.", ConvergenceWarning)
    if len({fit.family.name in _DISCRETE for fit in fits if not fit.family._is_quasi}) > 1:
        warn("A density and a probability cannot be compared by AIC or BIC.", DataWarning)
    table = pd.DataFrame(
        [(f._n_parameters, f.df_resid, f.deviance, f.llf, f.aic, f.bic) for f in fits],
        index=labels_of(fits),
        columns=["parameters", "df_resid", "deviance", "llf", "aic", "bic"],
    )
    table[["aic_rank", "bic_rank"]] = table[["aic", "bic"]].rank(method="min")
    tests = [_test(pair, fits, test) for pair in pairwise(fits)]
    table[["df", "statistic", "pvalue"]] = [_UNTESTED, *tests]
    return table


def labels_of(fits: Any) -> list[str]:
    formulas = [getattr(fit._encoding, "formula", None) for fit in fits]
    if None not in formulas and len(set(formulas)) == len(fits):
        return [str(formula) for formula in formulas]
    return [f"model {position + 1}" for position in range(len(fits))]


def require_same_rows(first: Any, other: Any, position: int) -> None:
    """For two trainings."""
    one, two = first.rows, other.rows
    if len(one) != len(two):
        cause = f"it has {len(two):,} rows against {len(one):,}"
    elif not isinstance(one, Rows) or not isinstance(two, Rows):
        if _equal(np.array(one.totals), np.array(two.totals)):
            return
        cause = "the sums of the responses or the weights differ"
    elif not _equal(one.response, two.response):
        cause = "the responses differ"
    elif not _equal(one.prior_weights, two.prior_weights):
        cause = "the weights differ"
    elif first.labels.n_given == other.labels.n_given and not np.array_equal(
        first.labels.kept, other.labels.kept
    ):
        cause = "other rows were dropped"
    else:
        return
    raise InputError(
        f"fit {position} is on different rows from fit 1: {cause}. Drop the rows that have a "
        "missing value in any model's columns, and fit all models to the rest."
    )


def spans(larger: Rows, smaller: Rows) -> bool:
    """Whether a mixture of the smaller design's columns, and its offset, are in the larger one."""
    weights = larger.prior_weights
    norms = np.sqrt(smaller.design.weighted_squares(weights))
    mixture = np.random.default_rng(0).uniform(1, 2, len(norms))
    rest = smaller.design.times(np.divide(mixture, norms, np.zeros(len(norms)), where=norms > 0))
    shift = sum(sign * r.offset for sign, r in ((1, smaller), (-1, larger)) if r.offset is not None)
    rest += shift / np.sqrt(weights.sum())
    design = find_rank(larger)[0].apply(larger.design)
    factor = shifted(factorize, design.gram(weights))
    for _ in range(3):  # each round removes what rounding left of the last
        rest -= design.times(factor.solve(design.transposed_times(weights * rest))[0])
    return bool(np.sum(weights * rest**2) < 1e-20 * max(len(norms), 1))


def boundary_row(df: int, statistic: float) -> tuple[int, float, float]:
    """Where one of the `df` parameters lies on the edge of its range under the smaller model."""
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic <= 0)
    return df, statistic, float(special.chdtrc(df, statistic) + fewer) / 2


def _require_comparable(first: Fit, other: Fit, position: int) -> None:
    require_same_rows(first._trained("gf.compare"), other._trained("gf.compare"), position)
    if other._facts.firth:
        raise InputError("Firth fits do not maximise the likelihood. Use gf.anova on the largest.")
    dispersed = first.family._has_dispersion or other.family._has_dispersion
    if dispersed and first._facts.convention != other._facts.convention:
        raise InputError("the fits have different conventions, and those count AIC differently.")


def _is_nested(smaller: Fit, larger: Fit) -> bool:
    inner, outer = (fit._trained("gf.compare").rows for fit in (smaller, larger))
    if isinstance(inner, Rows) and isinstance(outer, Rows):
        return spans(outer, inner)
    # Two streams cannot be read side by side, so their formulas must tell.
    one, two = (fit.model._specification for fit in (smaller, larger))
    if (
        one is None
        or two is None
        or (one.vectors, one.formula.offsets) != (two.vectors, two.formula.offsets)
    ):
        return False
    return set(map(frozenset, one.formula.terms)) <= set(map(frozenset, two.formula.terms))


def _size(fit: Fit) -> tuple[int, bool]:
    return fit._facts.rank, fit._facts.shape_estimated


def _equal(first: Floats, second: Floats) -> bool:
    return np.array_equal(first, second) or bool(np.allclose(first, second, rtol=1e-12, atol=0))


def _test(pair: tuple[Fit, Fit], fits: tuple[Fit, ...], name: str | None) -> tuple[float, ...]:
    smaller, larger = sorted(pair, key=_size)
    alike = [fit for fit in fits if repr(fit.family) == repr(larger.family)]
    test = Test.chosen(name, max(alike, key=_size), ("lr", "f"))
    same_link = repr(smaller.family.link) == repr(larger.family.link)
    free_alpha = isinstance(larger.family, NegativeBinomial) and larger._facts.shape_estimated
    by_likelihood = (
        free_alpha and isinstance(smaller.family, Poisson | NegativeBinomial) and same_link
    )
    if not by_likelihood and not any(fit is smaller for fit in alike):
        return _UNTESTED
    if not _is_nested(smaller, larger):
        return _UNTESTED
    warn_if_robust(larger, "gf.compare")
    df = larger._n_parameters - smaller._n_parameters
    if not by_likelihood:
        return test.row(df, smaller.deviance - larger.deviance)
    if test.name == "f":
        raise InputError("fits that each estimate alpha have no common deviance. Use test='lr'.")
    statistic = max(2 * (larger.llf - smaller.llf), 0.0)
    if isinstance(smaller.family, Poisson):
        return boundary_row(df, statistic)
    return test.row(df, statistic)
