"""Whether a smooth has too few basis functions: then the residuals still follow its variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.goodness import quantile_groups
from glmfast.results.smooth_terms import SmoothCurve

_MOST_BINS, _ROWS_OF_BIN = 600, 8


def missed_detail(cases: Cases, curve: SmoothCurve) -> tuple[float, float]:
    """The score test of steps that are finer than the knots: the root mean square of the Pearson
    residuals that they explain beyond chance, and the p-value."""
    columns: Any = curve.predictor.evaluate(cases.training.inputs[0].columns, cases.training.labels)
    variables, by = columns.columns.request[:2]
    factors = np.ones(len(cases.rows))
    if curve.smooth.levels is not None:
        factors = 1.0 * cases.of_rows(by.codes == by.levels.index(curve.smooth.levels[curve.level]))
    elif by is not None:
        factors = cases.of_rows(by)
    weights = cases.information * factors**2
    most = min(_MOST_BINS, cases.counts[factors != 0].sum() / _ROWS_OF_BIN) ** (1 / len(variables))
    codes, count = np.zeros(len(weights), np.int32), 1
    for x, basis in zip(variables, curve.smooth.bases, strict=True):
        bins = int(max(min((3 if len(variables) == 1 else 2) * len(basis), most), 2))
        codes, count = codes * bins + quantile_groups(cases.of_rows(x), weights, bins), count * bins
    codes = codes.astype(np.int32)
    own = np.bincount(codes, weights, count)
    if np.count_nonzero(used := own > 0) < 3:
        return 0.0, 1.0
    scale, units = max(cases.fit.pearson_chi2 / cases.df_resid, cases.fit.scale), np.sqrt(own[used])
    sums = np.bincount(codes, cases.scores * factors, count)[used] / units
    shared = (
        cases.design.group_sums(cases.information * factors, codes, count)[used]
        / units[:, np.newaxis]
    )
    sizes, axes = np.linalg.eigh(
        np.eye(len(sums)) - shared @ cases.solution.inverse_information @ shared.T
    )
    # A direction that the fit has all but used up holds mostly the penalty's pull.
    kept = sizes > 0.3
    # The larger of the model's and the observed variance, so that a wrong spread is not a curve.
    means = np.zeros(count)
    means[used] = sums / units
    rests = cases.scores * factors - weights * means[codes]
    spreads = np.maximum(np.bincount(codes, rests**2 / cases.counts, count)[used] / units**2, scale)
    statistic = float(
        np.sum((sums @ axes[:, kept]) ** 2 / sizes[kept] / (spreads @ axes[:, kept] ** 2))
    )
    df = np.count_nonzero(kept)
    size = (max(statistic - df, 0) / cases.counts[factors != 0].sum()) ** 0.5
    return size, float(scipy.special.chdtrc(df, statistic)) if df else 1.0
