"""The logit likelihood given the number of cases in each stratum, and its peak."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from glmfast import _core, progress
from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.within import Within
from glmfast.solver.joint_solve import flat_directions, peak_from
from glmfast.solver.newton import Settings
from glmfast.solver.passes import Information, PassSummary
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution


@dataclass(frozen=True, eq=False)
class ConditionalObjective:
    """Minus twice the log-likelihood. Each stratum is a run of rows, with cases and controls.

    A row's weight is its number of subjects, and its response their share of cases.
    """

    rows: Rows  # with one dense matrix for a design
    starts: Indices

    # What Newton's method asks of an objective.
    information_kind, linear, relative = Information.expected, False, False

    def dispersion(self, summary: PassSummary) -> float:
        return 1.0

    def summarize(
        self, coefficients: Floats, information: _core.Information, deviance: bool = True
    ) -> PassSummary:
        progress.advance("passes")
        is_wanted, weight = information != Information.none, self.rows.totals.weight
        llf, expected, weights, correction = self._terms(coefficients, is_wanted)
        score, gram = self.rows.design.accumulate(
            self.cases - expected, weights if is_wanted else None
        )
        matrix = gram + correction if is_wanted else None
        total = math.inf if math.isnan(llf) else -2 * llf
        return PassSummary(score, matrix, score[:0], total, 0, 0, weight, 10 * weight, 0, 0)

    def expected_cases(self, coefficients: Floats) -> Floats:
        return self._terms(coefficients, False)[1]

    @cached_property
    def cases(self) -> Floats:
        return np.rint(self.rows.response * self.rows.prior_weights)

    @property
    def n_parameters(self) -> int:
        return self.rows.n_columns

    @cached_property
    def unit_information(self) -> Floats:
        return self.rows.design.gram(self.rows.prior_weights)

    def unit_diagonal(self) -> Floats:
        return self.unit_information.diagonal()

    def _terms(
        self, coefficients: Floats, information: bool
    ) -> tuple[float, Floats, Floats, Floats]:
        rows, design = self.rows, self.rows.design
        eta = rows.linear_predictor(coefficients)
        strata = self.starts, self.cases, rows.prior_weights, design.dense[0]
        return _core.conditional_terms(*strata, eta, information, design.n_threads)


class SolvedStrata(NamedTuple):
    objective: ConditionalObjective
    working: Floats  # its coefficients at the peak
    solution: Solution  # whose deviance is −2 times the log-likelihood


def solve_conditional(
    rows: Rows, strata: Levels, settings: Settings, start: Floats | None = None
) -> SolvedStrata | None:
    """The rows are in the order of the strata. None if no start has a finite likelihood."""
    within = Within.of(rows.design, strata, rows.prior_weights)
    objective = ConditionalObjective(replace(rows, design=within.design), strata.starts)
    zeros, found = np.zeros(width := len(within.kept)), list[Any]()
    own = None if start is None else within.from_model(start, np.zeros(strata.n_levels))[:width]
    for first in [zeros] if own is None else [own, zeros]:
        # From far away, a step can land where the likelihood is level.
        if not found or found[-1].flat.size or not found[-1].converged:
            found += filter(None, [peak_from(objective, first, settings)])  # type: ignore[arg-type]
    if not found:
        return None
    peak = found[-1]
    flat = flat_directions(within.transform, peak.flat)
    solution = Solution(
        coefficients=within.transform @ peak.coefficients,
        basis=within.basis,
        inverse_information=peak.covariance,
        deviance=peak.deviance,
        pearson=math.nan,
        converged=peak.converged,
        history=peak.history,
        aliased=within.aliased,
        separated=flat,
    )
    return SolvedStrata(objective, peak.coefficients, solution)
