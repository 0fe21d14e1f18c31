"""Residuals and influence: a value for each row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.diagnostics import outliers
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.errors import DataWarning, InputError, warn
from glmfast.results.estimates import two_sided
from glmfast.results.fit import Fit, parts_of

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = ("response", "working", "pearson", "deviance", "anscombe")
_SCALED = ("standardized", "standardized_deviance", "standardized_pearson", "studentized")


def residuals(fit: Fit, kind: str = "deviance", seed: int | None = None) -> Any:
    """A residual for each row.

    Parameters
    ----------
    fit
        A fitted model. Every kind has "response", "pearson" and "deviance", and all but the
        multinomial "quantile". For classes, the first two give a column for each.
    kind
        "response", "working", "pearson", "deviance" or "anscombe", as on the fit;
        "standardized_deviance" (or "standardized"), "standardized_pearson", "studentized";
        "quantile"; or "partial", which gives a table with a column for each term.
    seed
        For the random part of the quantile residuals of a discrete response.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.residuals(fit, "quantile", seed=1).shape
    (6,)
    """
    import pandas as pd

    kind = options.one_of("kind", kind, (*_PLAIN, *_SCALED, "quantile", "partial"))
    if seed is not None and kind != "quantile":
        raise InputError(f"only quantile residuals are random, not {kind} ones. Leave seed out.")
    if kind in _PLAIN:
        parts_of(fit, "gf.residuals")
        return getattr(fit, f"resid_{kind}").copy()
    if kind not in _SCALED:
        rows = FittedRows(fit, f"gf.residuals(kind={kind!r})")
        if kind == "quantile":
            return rows.parts.by_row(rows.quantile_residuals(seed))
        working = rows.residuals("working")
        columns = {name: working + rows.component(term) for name, term in rows.terms.items()}
        return pd.DataFrame(columns, rows.index, copy=False)
    cases = Cases(fit, "gf.residuals(kind='standardized')")
    _note_full_leverage(cases)
    if kind == "studentized":
        return cases.parts.by_row(cases.studentized())
    return cases.parts.by_row(
        cases.standardized(cases.pearson if "pearson" in kind else cases.deviance)
    )


def influence(fit: Fit) -> pd.DataFrame:
    """Leverage, Cook's distance and scaled residuals, for one observation of each row.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> print(gf.influence(fit)["leverage"].sum().round(6))
    2.0
    """
    import pandas as pd

    cases = Cases(fit, "gf.influence")
    _note_full_leverage(cases)
    columns = {
        "leverage": cases.leverage,
        "cooks_distance": cases.cooks_distance(),
        "standardized_deviance": cases.standardized(cases.deviance),
        "standardized_pearson": cases.standardized(cases.pearson),
        "studentized": cases.studentized(),
    }
    return pd.DataFrame(columns, cases.index, copy=False)


def dfbeta(fit: Fit, standardized: bool = False) -> pd.DataFrame:
    """How far each observation moves each coefficient, in one step, as R computes it.

    With standardized=True (DFBETAS), in standard errors of the fit without the observation.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.dfbeta(fit).shape
    (6, 2)
    """
    import pandas as pd

    standardized = options.flag("standardized", standardized)
    cases = Cases(fit, "gf.dfbeta")
    _note_full_leverage(cases)
    changes = coefficient_changes(cases, slice(None), standardized)
    return pd.DataFrame(changes, cases.index, list(cases.parts.labels), copy=False)


def coefficient_changes(cases: Cases, positions: Any, standardized: bool) -> Floats:
    basis, inverse = cases.solution.basis, cases.solution.inverse_information
    changes = cases.design.times(basis.to_model(inverse)[positions].T)
    pull = np.sqrt(cases.rows.per_observation(cases.information)) * cases.deviance / cases.slack
    # Under a falling link, a response above its mean pulls the linear predictor down.
    pull *= np.sign(cases.family.link.inverse_deriv(cases.eta))
    changes[:, ~cases.is_regular[positions]] = np.nan
    if standardized:
        with np.errstate(all="ignore"):
            pull /= cases.deleted_sigma
        changes /= np.sqrt(basis.covariance_to_model(inverse).diagonal())[positions]
    changes *= pull[:, np.newaxis]
    return changes


def outlier_test(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The rows whose Bonferroni p-value is below alpha, or else the most extreme row.

    The p-values are those of the studentised residuals where these are near enough to normal, and
    otherwise come from the tails of the family's own distribution.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> list(gf.outlier_test(fit).columns)
    ['studentized', 'pvalue', 'bonferroni']
    """
    import pandas as pd

    alpha = options.number("alpha", alpha, 0, 1)
    cases = Cases(fit, "gf.outlier_test", informative=True)
    values = cases.studentized()
    usable = ~np.isnan(values)
    cases.require(bool(usable.any()), "more residual degrees of freedom", "a smaller model")
    lower = np.where(usable, -np.abs(values), 0.0)
    if outliers.normal_tails_hold(cases):
        pvalues = two_sided(lower, cases.df_resid - 1 if cases.scale_estimated else None)
    else:
        pvalues = outliers.tail_pvalues(cases)
    adjusted = np.minimum(pvalues * cases.total(usable), 1)
    rows = np.flatnonzero((adjusted < alpha) | (pvalues == pvalues.min()))
    rows = rows[np.lexsort((lower[rows], pvalues[rows]))]
    rows = rows[: max(np.count_nonzero(adjusted < alpha), 1)]
    columns = {"studentized": values[rows], "pvalue": pvalues[rows], "bonferroni": adjusted[rows]}
    return pd.DataFrame(columns, cases.index[rows])


def _note_full_leverage(cases: Cases) -> None:
    if count := np.count_nonzero(cases.leverage == 1):
        message = (
            f"Rows with a leverage of 1 ({count:,} here) fit themselves exactly, so their scaled "
            "residuals and influence are NaN."
        )
        warn(message, DataWarning)
