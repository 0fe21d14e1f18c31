"""Brant's test that an ordinal model's coefficients are the same at every threshold."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from glmfast._types import Floats, Indices
from glmfast.errors import InputError
from glmfast.families import Binomial
from glmfast.inference.significance import warn_if_robust
from glmfast.results.fit import Fit, parts_of
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.joint_problem import pairs
from glmfast.solver.passes import row_terms
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve

if TYPE_CHECKING:
    import pandas as pd


class _BinaryFit(NamedTuple):
    """Of whether the class lies below one threshold."""

    slopes: Floats  # of the model's columns
    bread: Floats  # their change for a unit of score in each working column
    eta: Floats


def proportional_odds_test(fit: Fit) -> pd.DataFrame:
    """Wald tests that a binary fit at each threshold gives the same slopes: ``all``, then by term.

    Where the classes are thinly filled, Wald's statistic is far from χ². The p-values then come
    from one step toward each binary fit, with the covariance that the ordinal fit implies.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.ordinal("y ~ x", {"y": [1, 2, 3, 1, 2, 3, 3], "x": [0, 0, 0, 1, 1, 1, 1]})
    >>> gf.proportional_odds_test(fit)["df"].to_dict()
    {'all': 1, 'x': 1}
    """
    import pandas as pd

    parts = parts_of(fit, "gf.proportional_odds_test")
    training, count = parts.in_memory("gf.proportional_odds_test"), len(parts.distribution.own)
    warn_if_robust(parts, "gf.proportional_odds_test")
    (inputs,) = training.inputs
    classes = training.rows.response
    weights = training.rows.prior_weights
    basis = find_rank(Rows(inputs.design, classes, weights))[0]
    if count < 2 or basis.rank < 2:
        raise InputError("the test needs three classes and a term, so that slopes can differ.")
    design, family = basis.apply(inputs.design), Binomial(parts.distribution.link)
    offset = -training.rows.offset_or_zeros
    splits = [Rows(design, np.where(classes <= k, 1.0, 0.0), weights, offset) for k in range(count)]
    binary_fits = []
    for name, rows in zip(parts.names[-count:], splits, strict=True):
        solution = solve(rows, family, parts.estimator.settings)
        if solution.n_separated_rows or not solution.converged:
            raise InputError(
                f"the binary fit at {name!r} is separated. Merge rare classes or levels."
            )
        bread = basis.to_model(solution.basis.covariance_to_model(solution.inverse_information))
        eta = rows.linear_predictor(solution.coefficients)
        binary_fits.append(_BinaryFit(basis.to_model(solution.coefficients), bread, eta))

    terms = {
        term.name: np.intersect1d(term.columns, basis.kept) for term in inputs.encoding.terms[1:]
    }
    tested = {"all": basis.kept[1:], **terms}
    statistics = calibrated = _wald_statistics(splits[0], family, binary_fits, tested)
    if _is_thin(splits[0], np.bincount(classes.astype(np.int64), weights)):
        distances = parts.distribution.threshold_distances(parts.fitted_predictors(training))
        steps = [
            _one_step(rows, family, basis, eta) for eta, rows in zip(distances, splits, strict=True)
        ]
        calibrated = _wald_statistics(splits[0], family, steps, tested)
    df = np.array([(count - 1) * len(columns) for columns in tested.values()])
    table = {"df": df, "statistic": statistics, "pvalue": scipy.special.chdtrc(df, calibrated)}
    return pd.DataFrame(table, list(tested))


def _is_thin(rows: Rows, sizes: NDArray[Any]) -> bool:
    """Whether neighbouring binary fits may cross, which spoils the covariance between them.

    They differ only by the class between them, which must be well filled: in all, and among the
    rows of a rare level or a far value, of which there are about 1 / leverage.
    """
    smallest, thresholds = sizes[1:-1].min(), len(sizes) - 1
    inverse = shifted(factorize, rows.design.gram(rows.prior_weights)).into_inverse()
    leverage = rows.design.quadratic_forms(inverse)[rows.prior_weights > 0].max()
    return bool(smallest < max(3 * thresholds * rows.n_columns, 2 * leverage * sizes.sum()))


def _one_step(rows: Rows, family: Binomial, basis: Basis, eta: Floats) -> _BinaryFit:
    """Its slopes are those less the ordinal fit's, which cancel between thresholds."""
    score, information = rows.design.accumulate(
        *row_terms(rows, family, eta, "score", "information")
    )
    bread = basis.to_model(shifted(factorize, information).into_inverse())
    return _BinaryFit(bread @ score, bread, eta)


def _wald_statistics(
    rows: Rows, family: Binomial, fits: list[_BinaryFit], tested: dict[str, Indices]
) -> Floats:
    """For each set of columns, of the differences between neighbouring fits' slopes."""
    count, width = len(fits), len(fits[0].slopes)
    chances = [family.link.inverse(fit.eta) for fit in fits]
    rates = [
        family.link.inverse_deriv(fit.eta) / np.maximum(family.variance(chance), 1e-300)
        for fit, chance in zip(fits, chances, strict=True)
    ]
    covariance = np.empty((count, width, count, width))
    for high, low in pairs(count):
        products = rates[high] * chances[low] * (1 - chances[high]) * rates[low]
        meat = rows.design.gram(rows.prior_weights * products)
        covariance[high, :, low] = fits[high].bread @ meat @ fits[low].bread.T
        covariance[low, :, high] = covariance[high, :, low].T
    slopes, statistics = np.concatenate([fit.slopes for fit in fits]), []
    for columns in tested.values():
        contrasts = np.kron(np.diff(np.eye(count), axis=0), np.eye(width)[columns])
        gaps = contrasts @ slopes
        spread = contrasts @ covariance.reshape(count * width, -1) @ contrasts.T
        statistics.append(gaps @ np.linalg.solve(spread, gaps) if len(gaps) else np.nan)
    return np.array(statistics)
