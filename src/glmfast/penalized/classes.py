"""A penalised multinomial model. As in glmnet every class has coefficients, so that the choice of
a baseline does not change what is shrunk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.design.inputs import Encoding
from glmfast.errors import ConvergenceWarning, warn
from glmfast.penalized.quadratic import violations
from glmfast.penalized.standardized import Penalty, Standardized
from glmfast.results.parts import as_pandas
from glmfast.solver.rows import Rows

# How far the optimality conditions may miss, for a mean score of a column of unit variance.
_SOUGHT, _ACCEPTED = 1e-9, 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class PenalizedClasses:
    """It has its coefficients, and predicts."""

    classes: Sequence[Any]
    converged: bool
    iterations: int
    _encoding: Encoding
    _table: Floats

    @property
    def params_by_class(self) -> Any:
        return as_pandas(self._table.T, list(self._encoding.column_names), self.classes)

    def predict(self, new: Any, *, which: str = "probabilities", unseen: str = "raise") -> Any:
        """The ``"probabilities"`` of the classes, or their ``"linear"`` predictors."""
        which = options.one_of("which", which, ("probabilities", "linear"))
        rows = self._encoding.encode(new, None, None, unseen)
        kept = rows.labels.kept
        values = np.full((rows.labels.n_given, len(self.classes)), np.nan)
        eta = rows.design.times(self._table)
        if rows.offset is not None:  # NaN, for an unseen level
            eta += rows.offset[:, np.newaxis]
        values[slice(None) if kept is None else kept] = (
            eta if which == "linear" else scipy.special.softmax(eta, axis=1)
        )
        return as_pandas(values.T, rows.labels.index, self.classes)

    def without_data(self) -> PenalizedClasses:
        return self


def fit_classes(
    rows: Rows,
    encoding: Encoding,
    classes: Sequence[Any],
    alpha: float,
    penalty: Penalty,
    max_iterations: int,
) -> PenalizedClasses:
    """The response is each row's place among the classes.

    The Hessian would have (columns × classes)² entries, so the steps are quasi-Newton ones, on
    centred and scaled columns. A lasso's coefficient is the difference of two that are not
    negative.
    """
    from scipy.optimize import Bounds, minimize

    columns = Standardized.of(rows, encoding.constant, penalty.standardize)
    design, shares = columns.rows.design, rows.prior_weights / rows.totals.weight
    l1, l2 = (alpha * own[:, np.newaxis] / rows.totals.weight for own in penalty.weights(columns))
    sizes = np.sqrt(columns.spreads[:, np.newaxis] ** 2 + l2)
    units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    l1, l2, shape = l1 * units, l2 * units**2, (design.n_columns, len(classes))
    centres, first = np.zeros(design.n_columns), columns.intercept or 0
    if columns.intercept is not None:
        means = design.transposed_times(shares)
        centres, centres[first] = means / means[first], 0
    own_class = rows.response.astype(np.intp), np.arange(len(rows))

    def coefficients(scaled: Floats) -> Floats:
        table = scaled * units
        table[first] -= centres @ table
        return table

    def smooth_part(scaled: Floats) -> tuple[float, Floats]:
        eta = design.times(coefficients(scaled)).T
        eta -= eta.max(axis=0)
        misses = np.exp(eta)
        totals = misses.sum(axis=0)
        loss = np.einsum("i,i", shares, np.log(totals) - eta[own_class])
        misses *= shares / totals
        misses[own_class] -= shares
        slopes = design.accumulate_each(misses, misses[:0])[0].T
        slopes = (slopes - np.outer(centres, slopes[first])) * units
        return loss + np.sum(l2 * scaled**2) / 2, slopes + l2 * scaled

    signs = np.array([1.0, -1.0] if penalty.l1_ratio else [1.0])[:, np.newaxis, np.newaxis]

    def objective(flat: Floats) -> tuple[float, Floats]:
        halves = flat.reshape(-1, *shape)
        value, slopes = smooth_part(np.sum(signs * halves, axis=0))
        return value + np.sum(l1 * halves), np.ravel(signs * slopes + l1)

    steps = 100 * max_iterations
    found = minimize(
        objective,
        np.zeros(len(signs) * shape[0] * shape[1]),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(0, np.inf) if penalty.l1_ratio else None,
        options={"maxiter": steps, "maxfun": 2 * steps, "ftol": 0, "gtol": _SOUGHT},
    )
    scaled = np.sum(signs * found.x.reshape(-1, *shape), axis=0)
    converged = bool(np.abs(violations(-smooth_part(scaled)[1], scaled, l1)).max() <= _ACCEPTED)
    if not converged:
        warn(
            f"The fit at alpha={alpha:g} did not converge. Raise max_iter or alpha.",
            ConvergenceWarning,
        )
    table = np.column_stack([columns.to_model(own) for own in coefficients(scaled).T])
    return PenalizedClasses(classes, converged, found.nit, encoding, table)
