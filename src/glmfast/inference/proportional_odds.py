"""Brant's test that an ordinal model's coefficients are the same at every threshold."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy

from glmfast.errors import InputError
from glmfast.families import Binomial
from glmfast.inference.refits import warn_if_robust
from glmfast.joint.likelihood import pairs
from glmfast.joint.ordinal import OrdinalFit
from glmfast.models.preparation import total_offset
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve

if TYPE_CHECKING:
    import pandas as pd


def proportional_odds_test(fit: OrdinalFit) -> pd.DataFrame:
    """Wald tests that a binary fit at each threshold gives the same slopes: ``all``, then by term.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.ordinal("y ~ x", {"y": [1, 2, 3, 1, 2, 3, 3], "x": [0, 0, 0, 1, 1, 1, 1]})
    >>> gf.proportional_odds_test(fit)["df"].to_dict()
    {'all': 1, 'x': 1}
    """
    import pandas as pd

    if not isinstance(fit, OrdinalFit):
        raise InputError(
            f"gf.proportional_odds_test needs the fit of gf.ordinal, not a {type(fit).__name__}."
        )
    training, count = fit._trained("gf.proportional_odds_test"), len(fit.classes) - 1
    training.check_unchanged()
    warn_if_robust(fit, "gf.proportional_odds_test")
    (inputs,) = training.inputs
    classes = training.rows.response
    weights = training.rows.prior_weights
    basis = find_rank(Rows(inputs.design, classes, weights))[0]
    if count < 2 or basis.rank < 2:
        raise InputError("the test needs three classes and a term, so that slopes can differ.")
    design, family = basis.apply(inputs.design), Binomial(fit._link_name)
    offset = -total_offset(inputs) + np.zeros(len(classes))
    slopes = []
    breads = []
    chances = []
    rates = []
    for k in range(count):
        rows = Rows(design, (classes <= k).astype(np.float64), weights, offset)
        solution = solve(rows, family, training.settings)
        if solution.n_separated_rows or not solution.converged:
            raise InputError(
                f"the binary fit at {fit.thresholds.index[k]!r} is separated. Merge rare classes "
                "or levels."
            )
        eta = rows.linear_predictor(solution.coefficients)
        slopes.append(basis.to_model(solution.coefficients))
        breads.append(
            basis.to_model(solution.basis.covariance_to_model(solution.inverse_information))
        )
        chances.append(family.link.inverse(eta))
        rates.append(
            family.link.inverse_deriv(eta) / np.maximum(family.variance(chances[k]), 1e-300)
        )
    width = basis.n_columns
    covariance = np.empty((count, width, count, width))
    for high, low in pairs(count):
        meat = design.gram(weights * rates[high] * rates[low] * chances[low] * (1 - chances[high]))
        covariance[high, :, low] = breads[high] @ meat @ breads[low].T
        covariance[low, :, high] = covariance[high, :, low].T
    steps, table = np.diff(np.eye(count), axis=0), {}
    terms = {
        term.name: np.intersect1d(term.columns, basis.kept) for term in inputs.encoding.terms[1:]
    }
    for name, columns in {"all": basis.kept[1:], **terms}.items():
        contrasts = np.kron(steps, np.eye(width)[columns])
        gaps = contrasts @ np.concatenate(slopes)
        spread = contrasts @ covariance.reshape(count * width, -1) @ contrasts.T
        statistic = gaps @ np.linalg.solve(spread, gaps) if len(gaps) else np.nan
        table[name] = (len(gaps), statistic, scipy.special.chdtrc(len(gaps), statistic))
    return pd.DataFrame.from_dict(table, "index", columns=["df", "statistic", "pvalue"])
