"""Whether the mean has the right form: tests that add a constructed column and fit again."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.estimates import two_sided
from glmfast.results.fit import Fit
from glmfast.solver.solve import solve

if TYPE_CHECKING:
    import pandas as pd


def with_added(cases: Cases, columns: Floats) -> tuple[Floats, Floats, Floats]:
    """All coefficients, their model-based errors and the linear predictor, with more columns."""
    cases.require_maximum_likelihood()
    rows = cases.rows.with_design(cases.rows.design.with_columns(columns))
    added = rows.design.n_columns - cases.rows.design.n_columns
    guess = np.append(cases.solution.coefficients, np.zeros(added))
    solution = solve(rows, cases.family, cases.training.settings, guess)
    scale, df = cases.fit.scale, rows.totals.n_observations - solution.rank
    if cases.fit._facts.scale_estimated:
        scale = solution.pearson / df if df > 0 else np.nan
    variances = solution.basis.covariance_to_model(solution.inverse_information).diagonal()
    known = (variances > 0) & ~solution.separated.directions.any(axis=1) & solution.converged
    errors = np.sqrt(np.where(known, scale * variances, np.nan))
    return solution.coefficients, errors, rows.linear_predictor(solution.coefficients)


def squared_predictor(cases: Cases) -> Floats:
    offset = cases.rows.offset
    predictor = cases.eta if offset is None else cases.eta - offset
    has_intercept = len(cases.terms) < len(cases.fit._encoding.terms)
    return (predictor - has_intercept * cases.mean(predictor)) ** 2


def link_test(fit: Fit) -> pd.DataFrame:
    """The Wald test of the squared linear predictor, added to the model.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.link_test(fit).index.tolist()
    ['squared_predictor']
    """
    cases = Cases(fit, "gf.link_test")
    estimates, errors, _ = with_added(cases, squared_predictor(cases))
    return _table(cases, estimates[-1:], errors[-1:], ["squared_predictor"])


def box_tidwell(fit: Fit, terms: str | list[str] | None = None) -> pd.DataFrame:
    """Wald tests of x·log(x), added together for each term, and the power of x they suggest.

    By default the terms are all single positive columns with more than two values.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> list(gf.box_tidwell(fit).columns)
    ['estimate', 'se', 'statistic', 'pvalue', 'power']
    """
    cases = Cases(fit, "gf.box_tidwell")
    names = cases.terms if terms is None else [terms] if isinstance(terms, str) else terms
    added, positions = {}, []
    for name in dict.fromkeys(names):
        columns = cases.term(name).columns
        x = cases.rows.design.column(columns[0])
        # Zeros are allowed: x·log(x) tends to 0 there.
        if len(columns) == 1 and x.min() >= 0 and np.any((x > x.min()) & (x < x.max())):
            added[name] = scipy.special.xlogy(x, x)
            positions.append(columns[0])
        elif terms is not None:
            raise InputError(
                f"{name!r} is not a single column of three or more values, none negative. "
                "Use gf.plots.component_residual."
            )
    cases.require(bool(added), "a numeric term without negative values", "gf.link_test")
    estimates, errors, _ = with_added(cases, np.column_stack(list(added.values())))
    table = _table(cases, estimates[-len(added) :], errors[-len(added) :], list(added))
    return table.assign(power=1 + table["estimate"] / cases.solution.coefficients[positions])


def _table(cases: Cases, estimates: Floats, errors: Floats, names: list[str]) -> pd.DataFrame:
    import pandas as pd

    fit = cases.fit
    if fit.cov_type != "nonrobust":
        warn(f"{cases.purpose} uses model-based errors, not the fit's {fit.cov_type}.", DataWarning)
    if np.isnan(errors).any():
        warn(f"{cases.purpose} gives NaN where the added column cannot be estimated.", DataWarning)
    statistics, df = estimates / errors, fit.df_resid - len(names)
    pvalues = two_sided(statistics, df if fit.use_t else None)
    table = {"estimate": np.where(np.isnan(errors), np.nan, estimates), "se": errors}
    return pd.DataFrame({**table, "statistic": statistics, "pvalue": pvalues}, names)
