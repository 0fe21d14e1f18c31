"""What a fit keeps of its data, for row results and for refits. A saved model has none of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from glmfast._types import Floats
from glmfast.design.inputs import Inputs, RowLabels
from glmfast.families import Family
from glmfast.results.changes import Checksum, changed_data, check_columns
from glmfast.results.residuals import residuals
from glmfast.solver.newton import Settings, deviance_noise
from glmfast.solver.passes import Information, Objective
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
    _checksum: Checksum | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        """An ordinary fit's deviance serves as its checksum, at no cost. That of a hard one is
        less exact, and does not depend on aliased columns or separated rows."""
        solution = self.solution
        hard = solution.n_separated_rows or solution.on_boundary or len(solution.basis.replaced)
        if hard or len(solution.aliased) or not solution.converged:
            object.__setattr__(self, "_checksum", Checksum.of(self.rows.design))

    @property
    def labels(self) -> RowLabels:
        return self.inputs.labels

    def check_unchanged(self) -> None:
        """X is the caller's own memory, so a later edit of it would change results in silence."""
        check_columns(self.inputs)
        self.check_design()

    def check_design(self) -> None:
        if self._checksum is not None:
            self._checksum.check()
            return
        objective, solution = Objective(self.rows, self.family), self.solution
        summary = objective.summarize(solution.coefficients, Information.none)
        allowed = (1e-9 + 10 * self.settings.tolerance**2) * solution.deviance
        allowed += deviance_noise(objective, summary) + objective.faint_below
        allowed += 1e-20 * (summary.weighted_eta2 + summary.weight)
        if not abs(summary.deviance - solution.deviance) <= allowed < math.inf:
            raise changed_data()

    def linear_predictor(self) -> Floats:
        self.check_unchanged()
        return self.rows.linear_predictor(self.solution.coefficients)

    def residuals(self, kind: str, eta: Floats) -> Floats:
        return residuals(self.rows, self.family, kind, eta)
