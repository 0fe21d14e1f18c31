"""How nearly the columns of a model repeat each other, under the working weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from glmfast.diagnostics.cases import Cases
from glmfast.errors import DataWarning, warn
from glmfast.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


def vif(fit: Fit) -> pd.DataFrame:
    """Variance inflation factors, generalised (Fox and Monette) for terms of several columns.

    The column se_factor is vif^(1 / 2df), which compares terms of different sizes.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.vif(fit)["vif"].round(6).tolist()
    [1.0]
    """
    cases = Cases(fit, "gf.vif")
    cases.require(
        not fit._estimates.is_aliased.any() and not cases.solution.n_separated_rows,
        "a finite estimate of every coefficient",
        "a model without the columns in fit.aliased and fit.separated",
    )
    if len(cases.terms) == len(fit._encoding.terms):
        warn(
            "Without an intercept, inflation factors also reflect the columns' means.", DataWarning
        )
    return inflation(cases)


def inflation(cases: Cases) -> pd.DataFrame:
    import pandas as pd

    covariance = cases.solution.basis.covariance_to_model(cases.solution.inverse_information)
    columns = np.array([column for term in cases.terms.values() for column in term.columns], int)
    errors = np.sqrt(covariance.diagonal()[columns])
    correlation = covariance[np.ix_(columns, columns)] / np.outer(errors, errors)
    precision = np.linalg.inv(correlation)
    sizes = np.array([len(term.columns) for term in cases.terms.values()], int)
    blocks = [slice(end - size, end) for end, size in zip(sizes.cumsum(), sizes, strict=True)]
    logs = np.array(
        [sum(np.linalg.slogdet(m[b, b])[1] for m in (correlation, precision)) for b in blocks]
    )
    table = {"vif": np.exp(logs), "df": sizes, "se_factor": np.exp(logs / (2 * sizes))}
    return pd.DataFrame(table, list(cases.terms))


def condition_number(fit: Fit) -> float:
    """Of the weighted design with columns of unit length; infinite if a column is aliased.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> gf.condition_number(fit) < 30
    True
    """
    cases = Cases(fit, "gf.condition_number")
    if fit._estimates.is_aliased.any():
        return np.inf
    gram = cases.rows.design.gram(cases.information)
    scaling = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    # The smallest eigenvalue drowns in rounding; the largest one of the inverse does not.
    inverse = cases.solution.basis.covariance_to_model(cases.solution.inverse_information)
    largest = np.linalg.eigvalsh(gram / scaling)[-1] * np.linalg.eigvalsh(inverse * scaling)[-1]
    return float(np.sqrt(largest))
