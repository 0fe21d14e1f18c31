"""The analysis of deviance: a test of each term."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Indices
from glmfast.design.inputs import Term
from glmfast.errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from glmfast.inference.significance import Test, refitter_of
from glmfast.progress import advance, tracking
from glmfast.results import wald
from glmfast.results.abilities import Trait
from glmfast.results.covariance import SingularCovariance
from glmfast.results.estimates import Estimates
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.refitting import Refit, Refitter
from glmfast.results.smooth_terms import smooth_table

if TYPE_CHECKING:
    import pandas as pd

_TYPES = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}
# The columns that are absent without a term and with it; and from those, its df and its gain.
_Absent = tuple[frozenset[int], frozenset[int]]
Gain = Callable[[frozenset[int], frozenset[int]], tuple[int, float]]


def anova(
    fit: Fit,
    type: int | str = 2,
    test: str | None = None,
    *,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Test each term: a row per term, with `df`, `statistic` and `pvalue`.

    A test that refits also has the term's fall in `deviance`, and `df_resid` and `deviance_resid`:
    for type 1 those of the model up to that term, and otherwise of the model without it. Without a
    family, or with random terms, the deviance is −2 times the log-likelihood. Smooths and
    Firth's correction leave only the fall.

    Smooths come last, always with the test of `smooths`.

    Parameters
    ----------
    fit
        A fitted model.
    type
        1 tests a term after those before it; 2 after all that do not contain it; 3 after all.
    test
        ``"lr"``, ``"f"``, ``"wald"`` or ``"score"``. By default F where the dispersion is
        estimated, and otherwise the likelihood ratio. Only Wald tests use a robust covariance.
    progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ g", {"y": [1, 3, 4, 8, 9, 7], "g": list("aabbcc")}, "poisson")
    >>> gf.anova(fit).round(4)
       df  statistic  pvalue  deviance  df_resid  deviance_resid
    g   2      7.955  0.0187     7.955         5         10.6114
    """
    parts = parts_of(fit, "gf.anova(test='score')" if test == "score" else "gf.anova")
    kind = _TYPES[options.one_of("type", str(type), _TYPES)]
    chosen = Test.chosen(test, parts, ("lr", "f", "wald", "score"))
    terms = [term for term in parts.terms if term.factors]
    if kind == 1 and not parts.has(Trait.LIKELIHOOD):
        raise InputError(
            "without a likelihood, a term is tested only within the whole model, so there is no "
            "type 1. Use type=2, or fit the smaller model and test the term there."
        )
    if kind == 1 and parts.smooths:
        raise InputError(
            "a smooth is tested after all other terms, so there is no type 1. Use type=2."
        )
    terms = [term for term in terms if not parts.is_in_smooth[term.columns[0]]]
    if kind == 3:
        _warn_of_contrasts(parts, terms)
    singular: list[frozenset[int]] = []
    pairs, model = _compared_columns(terms, kind), None
    if chosen.name == "wald":
        gain = _wald_gain(parts.estimates, singular)
    else:
        refitter = refitter_of(parts, "gf.anova", chosen.name == "score")
        model = cache(lambda absent: refitter.only(_present(refitter, absent)))
        gain = _refitted_gain(refitter, model, chosen.name)
    table = _test_terms(terms, pairs, chosen, gain, progress)
    if model is not None:
        refits = [(model(without), model(beside)) for without, beside in pairs]
        table = table.assign(**_deviances(parts, model(frozenset()), refits, kind))
    if singular:
        untested = [repr(name) for name in table.index[table["statistic"].isna()]]
        warn(
            f"The Wald tests of {listing(untested)} are NaN: the covariance is singular or "
            "indefinite for their columns, as it is when those outnumber the clusters, or sit on a "
            "bound.",
            DataWarning,
        )
    if parts.smooths:
        import pandas as pd

        smooths = smooth_table(parts.curves, parts.smooths)[["df", "statistic", "pvalue"]]
        return pd.concat([table, smooths]) if len(table) else smooths
    return table


def _compared_columns(terms: Sequence[Term], kind: int) -> list[_Absent]:
    pairs = []
    for position, term in enumerate(terms):
        if kind == 1:
            absent = terms[position + 1 :]
        else:
            absent = [other for other in terms if kind == 2 and other.factors > term.factors]
        others = frozenset(column for other in absent for column in other.columns)
        pairs.append((others.union(term.columns), others))
    return pairs


def _test_terms(
    terms: Sequence[Term], pairs: Sequence[_Absent], test: Test, gain: Gain, progress: bool | str
) -> pd.DataFrame:
    import pandas as pd

    rows = []
    with tracking("Testing", "terms", progress, len(terms)):
        for pair in pairs:
            rows.append(test.row(*gain(*pair)))
            advance("terms")
    return pd.DataFrame(rows, [term.name for term in terms], ["df", "statistic", "pvalue"])


def _deviances(
    parts: Parts, whole: Refit, refits: Sequence[tuple[Refit, Refit]], kind: int
) -> dict[str, list[float]]:
    """From each term's smaller and larger model."""

    def deviance(refit: Refit) -> float:
        return refit.deviance if refit.converged and math.isfinite(refit.deviance) else math.nan

    columns = {"deviance": [deviance(smaller) - deviance(larger) for smaller, larger in refits]}
    if parts.smooths or not parts.estimator.maximizes_likelihood:  # their criterion has a penalty
        return columns
    shown = [larger if kind == 1 else smaller for smaller, larger in refits]
    lowest = parts.facts.deviance if parts.has(Trait.FAMILY) else -2 * parts.estimator.llf
    shift = lowest - whole.deviance if parts.random is None else 0.0
    return columns | {
        "df_resid": [parts.facts.df_resid + whole.rank - own.rank for own in shown],
        "deviance_resid": [deviance(own) + shift for own in shown],
    }


def _wald_gain(estimates: Estimates, singular: list[frozenset[int]]) -> Gain:
    """Sets of columns that cannot be tested together are added to `singular`."""

    @cache
    def statistic(absent: frozenset[int]) -> tuple[int, float]:
        try:
            return wald.absence_statistic(estimates, np.array(sorted(absent), np.int64))
        except SingularCovariance as error:
            singular.append(absent)
            return error.df, math.nan

    def gain(without: frozenset[int], beside: frozenset[int]) -> tuple[int, float]:
        (df, value), (df_others, others) = statistic(without), statistic(beside)
        return df - df_others, value - others

    return gain


def _present(refitter: Refitter, absent: frozenset[int]) -> Indices:
    return np.delete(np.arange(len(refitter.whole.coefficients)), sorted(absent))


def _refitted_gain(refitter: Refitter, model: Callable[[frozenset[int]], Refit], test: str) -> Gain:
    def gain(without: frozenset[int], beside: frozenset[int]) -> tuple[int, float]:
        smaller, larger = model(without), model(beside)
        df = larger.rank - smaller.rank
        if not (smaller.converged and larger.converged and math.isfinite(smaller.deviance)):
            warn(
                "A model without some term could not be fitted; its test is NaN.",
                ConvergenceWarning,
            )
            return df, math.nan
        if test == "score":
            return df, refitter.score_statistic(_present(refitter, beside), smaller)
        return df, smaller.deviance - larger.deviance

    return gain


def _warn_of_contrasts(parts: Parts, terms: Sequence[Term]) -> None:
    """A term is tested where the columns of all that it interacts with are zero."""
    partners = {
        name
        for t in terms
        for u in terms
        if t.factors < u.factors
        for name in u.factors - t.factors
    }
    if not partners:
        return
    formulas: list[tuple[str, Any]] = [(own.prefix, own.encoding) for own in parts.predictors]
    uncentred = [
        repr(atom.text)
        for prefix, encoding in formulas
        for atom, predictor in encoding.layout.predictors.items()
        if prefix + atom.text in partners and not predictor.sums_to_zero
    ]
    if uncentred:
        warn(
            f"Type III tests of terms within interactions hold only at the baseline of "
            f"{listing(uncentred)}, whose contrasts do not sum to zero. Use C(..., contr.sum), "
            "or type=2.",
            DataWarning,
        )
