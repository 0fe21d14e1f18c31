"""Several fits of the same rows, side by side."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.errors import ConvergenceWarning, DataWarning, InputError, warn
from glmfast.families import NegativeBinomial, Poisson
from glmfast.inference.refits import warn_if_robust
from glmfast.inference.significance import Test
from glmfast.joint.fit import JointFit
from glmfast.joint.multinomial import ClassFit
from glmfast.joint.ordinal import OrdinalFit
from glmfast.models.preparation import total_offset
from glmfast.results.coefficients import Coefficients
from glmfast.results.fit import Fit, require_fit
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows

if TYPE_CHECKING:
    import pandas as pd

_UNTESTED = (math.nan,) * 3
DISCRETE = ("binomial", "poisson", "negative_binomial")


def compare(*fits: Fit | JointFit, test: str | None = None) -> pd.DataFrame:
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
        require_fit(fit, "gf.compare", Coefficients)._trained("gf.compare").check_unchanged()
        require_same_rows(fits[0], fit, position + 1)
    plain = [fit for fit in fits if isinstance(fit, Fit)]
    if any(fit._facts.firth for fit in plain):
        raise InputError("Firth fits do not maximise the likelihood. Use gf.anova on the largest.")
    if len({fit._facts.convention for fit in plain if fit.family._has_dispersion}) > 1:
        raise InputError("the fits have different conventions, and those count AIC differently.")
    if not all(fit.converged for fit in fits):
        warn("Some fit has not converged, so the comparison does not hold.", ConvergenceWarning)
    discrete = {f.family.name in DISCRETE for f in plain if not f.family._is_quasi}
    if len(discrete | {True for fit in fits if fit not in plain}) > 1:
        warn("A density and a probability cannot be compared by AIC or BIC.", DataWarning)
    likelihoods = _comparable_likelihoods(fits)
    rows = []
    for fit, llf in zip(fits, likelihoods, strict=True):
        count, size = fit._n_parameters, math.log(fit._facts.n_observations)
        criteria = -2 * llf + 2 * count, -2 * llf + size * count
        rows.append((count, fit.df_resid, getattr(fit, "deviance", math.nan), llf, *criteria))
    columns = ["parameters", "df_resid", "deviance", "llf", "aic", "bic"]
    table = pd.DataFrame(rows, _labels(fits), columns)
    _warn_of_pearson_ranking(fits, table["aic"].to_numpy())
    table[["aic_rank", "bic_rank"]] = table[["aic", "bic"]].rank(method="min")
    tests = [_test(pair, plain, test) for pair in pairwise(fits)]
    table[["df", "statistic", "pvalue"]] = [_UNTESTED, *tests]
    return table


def _comparable_likelihoods(fits: Sequence[Any]) -> Floats:
    """A count's is divided by its dispersion, and a worse fit has a larger one. So all are divided
    by that of the largest model, which gives the quasi-AIC; or by none, if some fit has none."""
    divisors = np.array([getattr(fit, "_likelihood_divisor", 1.0) for fit in fits])
    likelihoods = np.array([fit.llf for fit in fits]) * divisors
    if np.any(divisors == 1) or len({fit.family.name for fit in fits}) > 1:
        return likelihoods
    return likelihoods / divisors[np.argmax([fit._n_parameters for fit in fits])]


def _warn_of_pearson_ranking(fits: Sequence[Any], criteria: Floats) -> None:
    """On heavy tails, Pearson's dispersion moves a likelihood more than a term does."""
    if not all(isinstance(fit, Fit) and fit.family._has_dispersion for fit in fits):
        return
    steady = [
        2 * fit._n_parameters
        - 2 * fit._likelihood.maximized(fit.deviance, fit._facts.scale_estimated)
        for fit in fits
    ]
    if np.isfinite(steady).all() and steady[int(np.argmin(criteria))] > min(steady) + 0.5:
        warn(
            "These AICs rest on Pearson's dispersions, and with the deviance's another model ranks "
            "first. Fit with scale='dev' or convention='r'.",
            DataWarning,
        )


def require_same_rows(first: Any, other: Any, position: int) -> None:
    before, after = first._trained("a comparison"), other._trained("a comparison")
    one, two = before.rows, after.rows
    if len(one) != len(two):
        cause = f"it has {len(two):,} rows against {len(one):,}"
    elif not isinstance(one, Rows) or not isinstance(two, Rows):
        if _equal(np.array(one.totals), np.array(two.totals)):
            return
        cause = "the sums of the responses or the weights differ"
    elif not _equal(_observed(first), _observed(other)):
        cause = "the responses differ"
    elif not _equal(one.prior_weights, two.prior_weights):
        cause = "the weights differ"
    elif before.labels.n_given == after.labels.n_given and not np.array_equal(
        before.labels.kept, after.labels.kept
    ):
        cause = "other rows were dropped"
    else:
        return
    raise InputError(
        f"fit {position} is on different rows from fit 1: {cause}. Drop the rows that have a "
        "missing value in any model's columns, and fit all models to the rest."
    )


def is_nested(smaller: Any, larger: Any) -> bool:
    """Whether the larger model can give the smaller one's distribution, if only in a limit."""
    inner, outer = smaller._trained("a comparison"), larger._trained("a comparison")
    if type(smaller) is not type(larger) or smaller._link_name != larger._link_name:
        return False
    if isinstance(larger, JointFit):
        if getattr(smaller, "alpha", 0) and not larger.alpha:  # type: ignore[attr-defined]
            return False
        if isinstance(larger, OrdinalFit) and smaller.classes != larger.classes:
            return False
        weights, zeros = outer.rows.weights, np.zeros(len(outer.rows))
        return all(
            spans(*(Rows(own.design, zeros, weights, total_offset(own) + zeros) for own in pair))
            for pair in zip(outer.inputs, inner.inputs, strict=True)
        )
    if repr(smaller.family) != repr(larger.family) and not _frees_alpha(smaller, larger):
        return False
    if isinstance(inner.rows, Rows) and isinstance(outer.rows, Rows):
        return spans(outer.rows, inner.rows)
    # Two streams cannot be read side by side, so their formulas must tell.
    one, two = smaller.model._specification, larger.model._specification
    if (
        one is None
        or two is None
        or (one.vectors, one.formula.offsets) != (two.vectors, two.formula.offsets)
    ):
        return False
    return set(map(frozenset, one.formula.terms)) <= set(map(frozenset, two.formula.terms))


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
    fewer = scipy.special.chdtrc(df - 1, statistic) if df > 1 else float(statistic <= 0)
    return df, statistic, float(scipy.special.chdtrc(df, statistic) + fewer) / 2


def _labels(fits: Sequence[Any]) -> list[str]:
    formulas = [fit.model.formula if isinstance(fit, Fit) else None for fit in fits]
    kinds = [fit.family.name if isinstance(fit, Fit) else fit._kind for fit in fits]
    for labels in (formulas, kinds):
        if None not in labels and len(set(labels)) == len(fits):
            return [str(label) for label in labels]
    return [f"model {position + 1}" for position in range(len(fits))]


def _observed(fit: Any) -> Floats:
    """The response, with classes by their order of appearance so that any coding of them agrees."""
    training = fit._trained("a comparison")
    if not isinstance(fit, ClassFit) and not (
        isinstance(fit, Fit) and fit.family.name == "binomial"
    ):
        return training.rows.response
    values = (
        training.inputs[0].response.values if isinstance(fit, ClassFit) else training.rows.response
    )
    if values.ndim == 2 or np.any(values % 1):
        return values
    _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    return values if len(firsts) == 2 and values.max() == 1 else firsts[codes].astype(np.float64)


def _equal(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=0))


def _frees_alpha(smaller: Fit, larger: Fit) -> bool:
    free = isinstance(larger.family, NegativeBinomial) and larger._facts.shape_estimated
    return free and isinstance(smaller.family, Poisson | NegativeBinomial)


def _test(pair: tuple[Any, Any], plain: Sequence[Fit], name: str | None) -> tuple[float, ...]:
    smaller, larger = sorted(pair, key=lambda fit: fit._n_parameters)
    alike = [f for f in plain if isinstance(larger, Fit) and repr(f.family) == repr(larger.family)]
    test = Test.chosen(name, max(alike, key=lambda f: f._n_parameters, default=larger), ("lr", "f"))
    if not is_nested(smaller, larger):
        return _UNTESTED
    warn_if_robust(larger, "gf.compare")
    df = larger._n_parameters - smaller._n_parameters
    if isinstance(larger, JointFit):
        on_boundary = getattr(larger, "alpha", 0) and not smaller.alpha
    elif _frees_alpha(smaller, larger):
        on_boundary = isinstance(smaller.family, Poisson)
    else:
        return test.row(df, smaller.deviance - larger.deviance)
    if test.name == "f":
        raise InputError("fits that each estimate alpha have no common deviance. Use test='lr'.")
    low, high = (f.llf * getattr(f, "_likelihood_divisor", 1.0) for f in (smaller, larger))
    statistic = max(2 * (high - low), 0.0)
    return boundary_row(df, statistic) if on_boundary else test.row(df, statistic)
