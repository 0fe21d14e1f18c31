"""The columns as a penalty sees them. X itself is neither centred nor scaled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.solver.rank import ExtremeColumn
from glmfast.solver.rows import Rows

# A column whose variance is less than this share of its mean square loses too many digits in sums
# of squares, so it alone is copied, centred.
_OFF_CENTRE = 1e-6


@dataclass(frozen=True, eq=False)
class Standardized:
    rows: Rows
    intercept: int | None
    spreads: Floats  # weighted standard deviations; a constant's size, or 0 if it is of no use
    shifted: Indices  # the columns that were centred
    shifts: Floats  # in units of the intercept's column

    @classmethod
    def of(cls, rows: Rows, intercept: int | None, standardize: bool) -> Standardized:
        """Without an intercept, a constant column is needed. Where the penalty goes by a column's
        spread, it has none, and so becomes the intercept."""
        design, shares = rows.design, rows.prior_weights / rows.totals.weight
        means, squares = design.transposed_times(shares), design.weighted_squares(shares)
        if not np.isfinite(squares).all():
            raise ExtremeColumn
        variances, centred = squares - means**2, {}
        for column in np.flatnonzero((variances < _OFF_CENTRE * squares) & (squares > 0)).tolist():
            values = design.column(column)
            constant = np.ptp(values[shares > 0]) == 0
            values -= means[column]
            variances[column] = 0.0 if constant else np.sum(shares * values**2)
            if not constant:
                centred[column] = values
        spreads, shifted = np.sqrt(variances), np.array(list(centred), np.int64)
        if intercept is None or spreads[intercept] > 0:
            constants = np.flatnonzero((spreads == 0) & (means != 0))
            if not (standardize and len(constants)):
                spreads[constants] = np.abs(means[constants])
                return cls(rows, None, spreads, shifted[:0], means[:0])
            intercept = int(constants[0])
        spreads[intercept] = abs(means[intercept])
        if centred:
            order = np.arange(design.n_columns)
            order[shifted] = len(order) + np.arange(len(shifted))
            rows = rows.with_design(
                design.with_columns(np.column_stack([*centred.values()])).select(order)
            )
        return cls(rows, intercept, spreads, shifted, means[shifted] / means[intercept])

    @property
    def usable(self) -> Mask:
        return self.spreads > 0

    def to_model(self, coefficients: Floats) -> Floats:
        model = coefficients.copy()
        if len(self.shifted):
            model[self.intercept] -= self.shifts @ coefficients[self.shifted]
        return model


@dataclass(frozen=True, eq=False)
class Penalty:
    """For an alpha of one. `factors` has a value per column, and 0 leaves it free."""

    l1_ratio: float
    factors: Floats
    standardize: bool

    def weights(self, columns: Standardized) -> tuple[Floats, Floats]:
        """a and b, such that Σ a |β| + b β² / 2 is to be added to half the deviance."""
        scales = columns.spreads if self.standardize else 1.0 * columns.usable
        strengths = columns.rows.totals.weight * self.factors
        if columns.intercept is not None:
            strengths[columns.intercept] = 0
        return self.l1_ratio * strengths * scales, (1 - self.l1_ratio) * strengths * scales**2
