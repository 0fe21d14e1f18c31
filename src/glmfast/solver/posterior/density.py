"""The posterior's density. Its parameters are the coefficients, and then the logarithm of any
unknown dispersion or α."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from glmfast import _core
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.families import Family
from glmfast.solver.passes import Information, Objective, PassSummary
from glmfast.solver.posterior.priors import JointPrior
from glmfast.solver.rows import Rows

_MOST_LOG = 200.0


@dataclass(frozen=True, eq=False)
class Density:
    """The log-likelihood is that of means equal to the responses, less the deviance over 2φ."""

    rows: Rows
    family: Family
    prior: JointPrior
    extra: str  # "dispersion", "alpha", or nothing
    known_dispersion: float = 1.0
    _pieces: dict[int, Floats] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return self.rows.n_columns

    def family_at(self, parameters: Floats) -> Family:
        is_shaped = self.extra == "alpha"
        return self.family._with(alpha=math.exp(parameters[-1])) if is_shaped else self.family

    def dispersion_at(self, parameters: Floats) -> Floats:
        is_unknown = self.extra == "dispersion"
        return np.exp(parameters[..., -1]) if is_unknown else np.array(self.known_dispersion)

    def summarize(self, parameters: Floats, information: Information) -> PassSummary:
        objective = self._objective
        if self.extra == "alpha":
            objective = Objective(self.rows, self.family_at(parameters), alpha_sums=True)
        return objective.summarize(parameters[: self.width], information)

    @cached_property
    def _objective(self) -> Objective:
        return Objective(self.rows, self.family)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def with_gradient(self, parameters: Floats) -> tuple[float, Floats]:
        if self.extra and not abs(parameters[-1]) < _MOST_LOG:
            return -math.inf, np.zeros(len(parameters))
        summary, dispersion = (
            self.summarize(parameters, Information.none),
            self.dispersion_at(parameters),
        )
        if summary.objective == math.inf:
            return -math.inf, np.zeros(len(parameters))
        value, gradient = -summary.deviance / (2 * dispersion), summary.score / dispersion
        if self.extra:
            peak, slope = self._peak(parameters[-1])
            rise = (
                -value
                if self.extra == "dispersion"
                else -summary.alpha_score / math.exp(parameters[-1])
            )
            value, gradient = value + peak, np.append(gradient, slope + rise)
        of_prior, pull = self.prior.with_gradient(parameters)
        return float(value + of_prior), gradient + pull

    def of_many(self, table: Floats) -> Floats:
        """For a row of parameters each, in one read of X."""
        rows, design = self.rows, self.rows.design
        if self.extra:
            table = np.column_stack([table[:, :-1], table[:, -1].clip(-_MOST_LOG, _MOST_LOG)])
        kernels = (
            [self.family_at(own)._kernel() for own in table]
            if self.extra == "alpha"
            else [self.family._kernel()] * len(table)
        )
        if kernels[0] is None:
            deviances = np.array([self.summarize(own, Information.none).objective for own in table])
        else:
            stored = design.to_stored(table[:, : self.width].T).T
            deviances = _core.deviances(
                design.selected,
                rows.response,
                rows.weights,
                rows.offset,
                kernels,
                stored,
                design.n_threads,
            )
        values = self.prior.log_density(table) - deviances / (2 * self.dispersion_at(table))
        if self.extra:
            values += [self._peak(own)[0] for own in table[:, -1]]
        return np.where(np.isnan(values), -np.inf, values)

    def row_peaks(self, rows: Rows, log_extra: float) -> Floats:
        """The log-likelihood of one observation of each row, if its mean were its response."""
        parameters, is_used = np.array([log_extra]), rows.prior_weights > 0
        weights = np.where(is_used, rows.variance_weights, 1.0)
        dispersion = float(self.dispersion_at(parameters))
        found = self.family_at(parameters)._saturated_log_likelihood(
            rows.response, weights, dispersion
        )
        return np.where(is_used, found, 0.0)

    def _peak(self, log_extra: float) -> tuple[float, float]:
        """Their sum and its slope. It is smooth, so each unit of its argument takes a few sums."""
        if (piece := math.floor(log_extra)) not in self._pieces:
            curve = Chebyshev.interpolate(np.vectorize(self._total_peak), 13, [piece, piece + 1])
            self._pieces[piece] = np.array([curve.coef, np.append(curve.deriv().coef, 0)])
        angle = math.acos(2 * (log_extra - piece) - 1)
        value, slope = np.einsum("ij,j", self._pieces[piece], np.cos(angle * np.arange(14)))
        return value, slope

    def _total_peak(self, log_extra: float) -> float:
        rows = self._distinct_rows
        return float(np.einsum("i,i", rows.observation_counts, self.row_peaks(rows, log_extra)))

    @cached_property
    def _distinct_rows(self) -> Rows:
        """As far as the peaks' changes go. Those of the three classical densities do not depend on
        the response."""
        rows = self.rows.without_columns()
        is_classical = self.extra == "dispersion" and self.family._variance.shape in (0, 2, 3)
        if rows.weights is None and not is_classical:
            values, counts = np.unique(rows.response, return_counts=True)
            return Rows(rows.design.take(slice(0, len(values))), values).counted(
                counts.astype(np.float64)
            )
        if not is_classical:
            return rows
        weights, places = np.unique(rows.variance_weights, return_inverse=True)
        totals: Any = np.bincount(places, rows.observation_counts)
        return Rows(
            rows.design.take(slice(0, len(weights))), np.ones(len(weights)), weights
        ).counted(totals)
