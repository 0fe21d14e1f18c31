"""Several fits of the same rows, side by side."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.distributions.base import Nesting
from glmfast.errors import ConvergenceWarning, DataWarning, InputError, warn
from glmfast.inference import mixed_comparison
from glmfast.inference.loo import compare_by_loo
from glmfast.inference.nesting import nesting, require_same_rows
from glmfast.inference.significance import UNTESTED, Test, boundary_row, warn_if_robust
from glmfast.results import wald
from glmfast.results.abilities import Trait
from glmfast.results.covariance import SingularCovariance
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts

if TYPE_CHECKING:
    import pandas as pd


def compare(*fits: Fit, test: str | None = None) -> pd.DataFrame:
    """Rank fits of the same rows by AIC and BIC, and test each against the one before it.

    `df`, `statistic` and `pvalue` are NaN where neither of the two is nested in the other, and
    where no test is known: between Tweedie fits that each estimate a power, and of zero inflation.
    Fits of `gee` are ranked by QIC, and have Wald tests. Those of `bayesian` are ranked by `loo`,
    with each one's `difference` from the best.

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
    models = [parts_of(fit, "gf.compare") for fit in fits]
    if any(parts.has(Trait.POSTERIOR) for parts in models):
        if test is not None or not all(parts.has(Trait.POSTERIOR) for parts in models):
            raise InputError("Bayesian fits are compared only with each other, and without a test.")
        _require_alike(models)
        if len({parts.distribution.is_discrete for parts in models}) > 1:
            warn("A density and a probability cannot be compared.", DataWarning)
        return compare_by_loo(models, _labels(models))
    if any(parts.facts.correlation for parts in models):
        return _by_qic(models, test)
    _check_comparable(models)
    rows, size = [], max(parts.facts.n_observations for parts in models)
    if any(parts.has(Trait.RANDOM) for parts in models):
        likelihoods, counts, tests = mixed_comparison.compared(models, test)
    else:
        likelihoods, counts = _comparable_likelihoods(models), list(map(_size, models))
        _warn_of_unsteady_ranking(models, 2 * (np.array(counts) - likelihoods))
        tests = [_test(pair, models, test) for pair in pairwise(models)]
    for facts, llf, count in zip(
        (parts.facts for parts in models), likelihoods, counts, strict=True
    ):
        criteria = -2 * llf + 2 * count, -2 * llf + math.log(size) * count
        rows.append((count, facts.df_resid, facts.deviance, llf, *criteria))
    columns = ["parameters", "df_resid", "deviance", "llf", "aic", "bic"]
    table = pd.DataFrame(rows, _labels(models), columns)
    table[["aic_rank", "bic_rank"]] = table[["aic", "bic"]].rank(method="min")
    table[["df", "statistic", "pvalue"]] = [UNTESTED, *tests]
    return table


def _require_alike(models: Sequence[Parts]) -> None:
    for position, parts in enumerate(models):
        parts.trained("gf.compare")
        require_same_rows(models[0], parts, position + 1)
    if not all(parts.facts.converged for parts in models):
        warn("Some fit has not converged, so the comparison does not hold.", ConvergenceWarning)


def _by_qic(models: Sequence[Parts], test: str | None) -> pd.DataFrame:
    import pandas as pd

    if not all(parts.facts.correlation for parts in models):
        raise InputError("QIC and AIC cannot be compared. Fit every model with gf.gee.")
    _require_alike(models)
    if len({parts.family.family.variance([0.3, 0.6]).tobytes() for parts in models}) > 1:
        raise InputError(
            "QIC compares fits of one variance function. Give all the same family, with the same "
            "alpha or var_power."
        )
    rows = [(p.facts.correlation, p.facts.rank, p.facts.deviance, p.facts.qic) for p in models]
    table = pd.DataFrame(rows, _labels(models), ["correlation", "parameters", "deviance", "qic"])
    table["qic_rank"] = table["qic"].rank(method="min")
    tests = [_wald_test(pair, test) for pair in pairwise(models)]
    table[["df", "statistic", "pvalue"]] = [UNTESTED, *tests]
    return table


def _wald_test(pair: tuple[Parts, Parts], name: str | None) -> tuple[float, ...]:
    """That the coefficients which the smaller model lacks are zero."""
    smaller, larger = sorted(pair, key=_size)
    test = Test.chosen(name, larger, ("wald",))
    if not set(smaller.names) < set(larger.names) or nesting(smaller, larger) is None:
        return UNTESTED
    added = np.flatnonzero([name not in smaller.names for name in larger.names])
    try:
        df, statistic = wald.absence_statistic(larger.estimates, added)
    except SingularCovariance:
        return UNTESTED
    return test.row(df, statistic) if df == _size(larger) - _size(smaller) else UNTESTED


def _check_comparable(models: Sequence[Parts]) -> None:
    _require_alike(models)
    if not all(parts.estimator.maximizes_likelihood for parts in models):
        raise InputError("Firth fits do not maximise the likelihood. Use gf.anova on the largest.")
    if len({parts.facts.convention for parts in models if _has_dispersion(parts)}) > 1:
        raise InputError("the fits have different conventions, and those count AIC differently.")
    proper = [parts for parts in models if not (parts.has(Trait.FAMILY) and parts.family.is_quasi)]
    if len({parts.distribution.is_discrete for parts in proper}) > 1:
        warn("A density and a probability cannot be compared by AIC or BIC.", DataWarning)


def _has_dispersion(parts: Parts) -> bool:
    """One that is estimated beside the coefficients, rather than as one of them."""
    return parts.has(Trait.FAMILY) and parts.family.has_dispersion


def _undivided_llf(parts: Parts) -> float:
    return parts.estimator.llf * parts.estimator.likelihood_divisor


def _comparable_likelihoods(models: Sequence[Parts]) -> Floats:
    """A count's is divided by its dispersion, and a worse fit has a larger one. So all are divided
    by that of the largest model, which gives the quasi-AIC; or by none, if some fit has none."""
    divisors = np.array([parts.estimator.likelihood_divisor for parts in models])
    likelihoods = np.array([_undivided_llf(parts) for parts in models])
    if np.any(divisors == 1) or len({parts.distribution.name for parts in models}) > 1:
        return likelihoods
    return likelihoods / divisors[np.argmax([parts.n_parameters for parts in models])]


def _warn_of_unsteady_ranking(models: Sequence[Parts], criteria: Floats) -> None:
    """As in statsmodels, a family's likelihood has Pearson's dispersion, which on heavy tails
    moves it more than a term does, and AIC does not count that dispersion as a parameter."""
    if any(parts.distribution.is_discrete for parts in models):
        return
    steady = [
        2 * (parts.facts.rank + parts.facts.shape_estimated + _has_dispersion(parts))
        - 2 * parts.estimator.steady_llf()
        for parts in models
    ]
    if not (np.isfinite(steady).all() and steady[int(np.argmin(criteria))] > min(steady) + 0.5):
        return
    if all(map(_has_dispersion, models)):
        text = (
            "These AICs rest on Pearson's dispersions, and with the deviance's another model ranks "
            "first. Fit with scale='dev' or convention='r'."
        )
    else:
        text = (
            "A GLM's AIC does not count its dispersion as a parameter, and may rest on Pearson's. "
            "Counted alike, another model ranks first. Fit the GLM with convention='r'."
        )
    warn(text, DataWarning)


def _labels(models: Sequence[Parts]) -> list[str]:
    for labels in (list(map(_formula, models)), [parts.distribution.name for parts in models]):
        if None not in labels and len(set(labels)) == len(models):
            return [str(label) for label in labels]
    return [f"model {position + 1}" for position in range(len(models))]


def _formula(parts: Parts) -> str | None:
    """Of a GLM."""
    if parts.has(Trait.FAMILY) and parts.training and parts.training.specifications:
        return parts.training.specifications[0].formula.text
    return None


def _test(
    pair: tuple[Parts, Parts], models: Sequence[Parts], name: str | None
) -> tuple[float, ...]:
    smaller, larger = sorted(pair, key=_size)
    alike = [p for p in models if larger.distribution.nesting(p.distribution) is Nesting.SAME]
    test = Test.chosen(name, max(alike, key=_size, default=larger), ("lr", "f"))
    if larger.smooths and smaller.smooths and nesting(smaller, larger) is None:
        smaller, larger = larger, smaller  # a further term can leave the curves straighter
    if (found := nesting(smaller, larger)) is None:
        return UNTESTED
    warn_if_robust(larger, "gf.compare")
    df: Any = _size(larger) - _size(smaller)
    if larger.smooths or smaller.smooths:
        # Their tests count more than the edf. On a sliver of one df any gain would be significant.
        excess = [
            sum(own.df - own.edf for own in parts.smooths if own.df > own.edf)
            for parts in (smaller, larger)
        ]
        df = max(df + excess[1] - excess[0], 1.0)
    _warn_of_many_effects(smaller, larger)
    if found is Nesting.SAME:
        return test.row(df, smaller.facts.deviance - larger.facts.deviance)
    if test.name == "f":
        raise InputError("fits that each estimate alpha have no common deviance. Use test='lr'.")
    statistic = max(2 * (_undivided_llf(larger) - _undivided_llf(smaller)), 0.0)
    return boundary_row(df, statistic) if found is Nesting.ON_BOUNDARY else test.row(df, statistic)


def _warn_of_many_effects(smaller: Parts, larger: Parts) -> None:
    """With m events for each effect, each adds about 0.75 / m too much to the statistic."""
    is_exact = (larger.distribution.name, larger.distribution.link.name) == ("gaussian", "identity")
    if is_exact or not larger.has(Trait.ABSORBED):
        return
    assert larger.training is not None
    totals, df = larger.training.as_given.rows.totals, _size(larger) - _size(smaller)
    df -= max(len(larger.labels) - len(smaller.labels), 0)
    events = totals.n_observations
    if larger.family.is_proportion:
        events = min(totals.response, totals.weight - totals.response)
    elif larger.distribution.is_discrete:
        events = totals.response
    if df > 0 and math.sqrt(df / 2) * 0.75 * _size(larger) > 0.3 * events:
        warn(
            f"This tests {df:,} absorbed effects with only {events / _size(larger):.3g} events or "
            "observations for each. The statistic then has no χ² or F distribution, and rejects "
            "true models far too often.",
            DataWarning,
        )


def _size(parts: Parts) -> int:
    """With the effects of separated rows, which another model may have to fit."""
    return parts.n_parameters + parts.estimator.n_infinite
