"""How nearly the columns of a model repeat each other, under the working weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.errors import DataWarning, warn
from glmfast.results.fit import Fit
from glmfast.solver.cholesky import Cholesky, shifted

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
        bool(cases.is_regular.all()),
        "a finite estimate of every coefficient",
        "a model without the columns in fit.aliased and fit.separated",
    )
    cases.require_none_on_bound()
    if not cases.has_intercept:
        warn(
            "Without an intercept, inflation factors also reflect the columns' means.", DataWarning
        )
    return inflation(cases)


def inflation(cases: Cases) -> pd.DataFrame:
    """A term's factor is the determinant of its covariance times that of its centred X'WX.

    Both come from square roots of those matrices, which keep twice the digits.
    """
    import pandas as pd
    from scipy.linalg import qr, solve_triangular

    factor = shifted(Cholesky.of, cases.solution.inverse_information, 1e-16)
    working = factor.lower / factor.scales[:, np.newaxis]
    transform = cases.solution.basis.to_model(np.eye(cases.rank))
    covariance_root = (transform @ working).T
    inverse_transform = solve_triangular(transform, np.eye(cases.rank), unit_diagonal=True)
    gram_root = solve_triangular(working, inverse_transform, lower=True)
    blocks = [list(term.columns) for term in cases.terms.values()]
    if cases.has_intercept:
        intercept = np.delete(gram_root, [column for block in blocks for column in block], axis=1)
        axis = qr(intercept, mode="economic")[0]
        gram_root -= axis @ (axis.T @ gram_root)
    sizes = np.array([len(block) for block in blocks], int)
    logs = np.array(
        [_log_volume(covariance_root[:, b]) + _log_volume(gram_root[:, b]) for b in blocks]
    )
    table = {"vif": np.exp(logs), "df": sizes, "se_factor": np.exp(logs / (2 * sizes))}
    return pd.DataFrame(table, list(cases.terms))


def _log_volume(root: Floats) -> float:
    """The logarithm of the determinant of root' · root."""
    return 2 * float(np.log(np.abs(np.diag(np.linalg.qr(root, "r")))).sum())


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
    cases.require_none_on_bound()
    if cases.is_aliased.any():
        return np.inf
    gram = cases.rows.design.gram(cases.information)
    if not gram.diagonal().all():  # a column that only separated rows have
        return np.inf
    scaling = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    # The smallest eigenvalue drowns in rounding; the largest one of the inverse does not.
    inverse = cases.solution.basis.covariance_to_model(cases.solution.inverse_information)
    largest = np.linalg.eigvalsh(gram / scaling)[-1] * np.linalg.eigvalsh(inverse * scaling)[-1]
    return float(np.sqrt(largest))
