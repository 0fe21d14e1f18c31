"""Whether the mean has the right form: tests that add a constructed column and fit again."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.dispersion import weighted_dispersion
from glmfast.diagnostics.moments import cumulants
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.estimates import two_sided
from glmfast.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

# With fewer rows than this for each unit of excess kurtosis, Wald's test at 5% rejects over 7%.
_ROWS_PER_KURTOSIS = 50
# The same for the rows that the added column rests on, which are few if a predictor is skewed.
_EFFECTIVE_ROWS_PER_KURTOSIS = 3


def with_added(cases: Cases, columns: Floats) -> tuple[Floats, Floats, Floats]:
    """All coefficients, their model-based errors and the linear predictor, with more columns."""
    rows = cases.rows.with_design(cases.rows.design.with_columns(columns))
    added = rows.design.n_columns - cases.rows.design.n_columns
    guess = np.append(cases.start, np.zeros(added))
    solution = cases.parts.estimator.solve_alike(rows, cases.family, guess).solution
    scale, df = cases.fit.scale, rows.totals.n_observations - solution.rank
    if cases.scale_estimated:
        scale = solution.pearson / df if df > 0 else np.nan
    variances = solution.basis.covariance_to_model(solution.inverse_information).diagonal()
    scale = scale if np.isfinite(scale) else np.nan
    known = (
        (scale * variances > 0) & ~solution.separated.directions.any(axis=1) & solution.converged
    )
    errors = np.sqrt(np.where(known, scale * variances, np.nan))
    return solution.coefficients, errors, rows.linear_predictor(solution.coefficients)


def squared_predictor(cases: Cases) -> Floats:
    offset = cases.rows.offset
    predictor = cases.eta if offset is None else cases.eta - offset
    return (predictor - cases.mean(predictor) if cases.has_intercept else predictor) ** 2


def link_test(fit: Fit) -> pd.DataFrame:
    """The Wald test of the squared linear predictor, added to the model.

    Where few rows of a skewed response decide the dispersion, the p-value is the score test's.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.link_test(fit).index.tolist()
    ['squared_predictor']
    """
    cases = Cases(fit, "gf.link_test", informative=True)
    cases.require_maximum_likelihood()
    return _test_added(cases, {"squared_predictor": squared_predictor(cases)})


def box_tidwell(fit: Fit, terms: str | list[str] | None = None) -> pd.DataFrame:
    """Wald tests of x·log(x), added together for each term, and the power of x they suggest.

    By default the terms are all single positive columns with more than two values. Where few rows
    of a skewed response decide the dispersion, the p-values are the score tests'.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> list(gf.box_tidwell(fit).columns)
    ['estimate', 'se', 'statistic', 'pvalue', 'power']
    """
    cases = Cases(fit, "gf.box_tidwell", informative=True)
    cases.require_maximum_likelihood()
    names = cases.terms if terms is None else [terms] if isinstance(terms, str) else terms
    added, positions = {}, []
    for name in dict.fromkeys(names):
        if (column := constructed_column(cases, name, terms is not None)) is not None:
            added[name] = column
            positions.append(cases.term(name).columns[0])
    cases.require(bool(added), "a numeric term without negative values", "gf.link_test")
    table = _test_added(cases, added)
    return table.assign(power=1 + table["estimate"] / cases.solution.coefficients[positions])


def constructed_column(cases: Cases, term: str, is_required: bool) -> Floats | None:
    """x·log(x). Zeros are allowed, as it tends to 0 there."""
    first, *others = cases.term(term).columns
    x = cases.rows.design.column(first)
    if not others and x.min() >= 0 and np.any((x > x.min()) & (x < x.max())):
        return scipy.special.xlogy(x, x)
    if is_required:
        raise InputError(
            f"{term!r} is not a single column of three or more values, none negative. "
            "Use gf.plots.component_residual."
        )
    return None


def _test_added(cases: Cases, added: dict[str, Floats]) -> pd.DataFrame:
    import pandas as pd

    fit, names, columns = cases.fit, list(added), np.array(list(added.values()))
    estimates, errors = (part[-len(names) :] for part in with_added(cases, columns.T)[:2])
    if fit.cov_type != "nonrobust":
        warn(f"{cases.purpose} uses model-based errors, not the fit's {fit.cov_type}.", DataWarning)
    if np.isnan(errors).any():
        warn(f"{cases.purpose} gives NaN where the added column cannot be estimated.", DataWarning)
    statistics, df = estimates / errors, cases.df_resid - len(names)
    tested, known = statistics.copy(), ~np.isnan(errors)
    if known.any() and _is_too_skewed_for_wald(cases, columns[known]):
        tested[known] = _score_statistics(cases, columns[known])
    pvalues = two_sided(tested, df if fit.use_t else None)
    table = {"estimate": np.where(np.isnan(errors), np.nan, estimates), "se": errors}
    return pd.DataFrame({**table, "statistic": statistics, "pvalue": pvalues}, names)


def _is_too_skewed_for_wald(cases: Cases, columns: Floats) -> bool:
    """The added column takes up the few large responses, and Pearson's dispersion collapses."""
    if not cases.scale_estimated:
        return False
    kurtosis = cases.mean(cumulants(cases, cases.fit.scale).fourth)
    shares = cases.information * np.array([own - cases.absorbed(own) for own in columns]) ** 2
    effective = shares.sum(axis=1) ** 2 / (shares**2 / cases.counts).sum(axis=1)
    few = cases.counts.sum() < _ROWS_PER_KURTOSIS * kurtosis
    return bool(few or effective.min() < _EFFECTIVE_ROWS_PER_KURTOSIS * kurtosis)


def _score_statistics(cases: Cases, columns: Floats) -> Floats:
    """The z of each column after one step from the fit, with the fit's own information."""
    rests = np.array([column - cases.absorbed(column) for column in columns])
    rests /= np.sqrt(rests**2 @ cases.information)[:, np.newaxis]
    inverse = np.linalg.pinv((rests * cases.information) @ rests.T, hermitian=True)
    variances = weighted_dispersion(cases).estimate * inverse.diagonal()
    return inverse @ (rests @ cases.scores) / np.sqrt(variances)
