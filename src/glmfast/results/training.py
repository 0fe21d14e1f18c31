"""What a fit keeps of its data, for row results and for refits. A saved model has none of it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import Inputs, RowLabels
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.solver.newton import Settings, deviance_noise
from glmfast.solver.passes import Information, Objective, row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution
from glmfast.solver.stream import AnyRows


@dataclass(frozen=True, eq=False)
class Training:
    rows: AnyRows
    family: Family
    solution: Solution
    settings: Settings

    def check_unchanged(self) -> None:
        """Every scan of a stream checks that by itself."""


@dataclass(frozen=True, eq=False)
class TrainingInMemory(Training):
    rows: Rows
    inputs: Inputs

    @property
    def labels(self) -> RowLabels:
        return self.inputs.labels

    def check_unchanged(self) -> None:
        """X is the caller's own memory, so a later edit of it would change results in silence."""
        objective, solution = Objective(self.rows, self.family), self.solution
        summary = objective.summarize(solution.coefficients, Information.none)
        hard = solution.n_separated_rows or solution.on_boundary or len(solution.basis.replaced)
        slack = 1e-4 if hard else 1e-9
        allowed = slack * solution.deviance + deviance_noise(objective, summary)
        allowed += objective.faint_below * (1 + 10 * solution.n_separated_rows)
        allowed += (1e-20 if not hard else 1e-10) * (summary.weighted_eta2 + summary.weight)
        allowed += 10 * self.settings.tolerance**2 * solution.deviance
        if not abs(summary.deviance - solution.deviance) <= allowed and not (
            hard and math.isnan(summary.deviance)
        ):
            raise InputError(
                "the data have been changed since the model was fitted, so results for its rows "
                "would be wrong. Fit again, or fit on a copy."
            )

    def linear_predictor(self) -> Floats:
        self.check_unchanged()
        return self.rows.linear_predictor(self.solution.coefficients)

    def residuals(self, kind: str, eta: Floats) -> Floats:
        """Of single observations, so frequencies do not enter, and for a dispersion of 1."""
        rows, family = self.rows, self.family
        y, mu = rows.response, family.link.inverse(eta)
        if kind == "response":
            return y - mu
        with np.errstate(all="ignore"):
            if kind == "anscombe":
                difference = family._variance.anscombe_difference(y, mu)
                unit = np.where(y == mu, 0.0, difference / family.variance(mu) ** (1 / 6))
                return np.sqrt(rows.variance_weights) * unit
            # The compiled terms keep their digits where μ has rounded to y.
            unweighted = Rows(rows.design, y)
            if kind == "working":
                score, information = row_terms(unweighted, family, eta, "score", "information")
                return np.where(
                    information > 0, score / information, (y - mu) / family.link.inverse_deriv(eta)
                )
        single = Rows(rows.design, y, rows.variance_weights)
        (squares,) = row_terms(single, family, eta, kind)
        signs = np.where((y > mu) | (y == family._variance.means[1]), 1.0, -1.0)
        return signs * np.sqrt(np.maximum(squares, 0.0)) + 0.0
