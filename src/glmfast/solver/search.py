"""Newton's method with its remedies for ill-conditioning and for an optimum on the edge."""

from __future__ import annotations

import math
from dataclasses import replace

from glmfast._types import Floats
from glmfast.solver import newton
from glmfast.solver.basis import LARGEST_INFLATION, Basis, orthogonalize
from glmfast.solver.newton import Descent, History, Outcome, Point, Settings
from glmfast.solver.passes import Information, Objective
from glmfast.solver.rank import NullSpace, find_rank

_BARRIER_SHRINK = 0.1
# The barrier has done its work when a stage gains less than this share of the dispersion.
_BARRIER_GAIN = 1e-8


class Search:
    """One attempt from one start. It changes the basis on the way, so it carries that state."""

    def __init__(self, objective: Objective, settings: Settings, history: History) -> None:
        self.settings, self.history = settings, history
        self.model = objective
        self.objective = objective  # in the working columns
        width = objective.rows.n_columns
        self.basis, self.aliased = Basis.of(width), NullSpace.empty(width)
        self.rank_known = False
        self.on_boundary = False

    def descend(
        self, point: Point, *, persistent: bool, settings: Settings | None = None
    ) -> Descent:
        """Minimize, and change to better-conditioned columns whenever that is what stops it."""
        settings = settings or self.settings
        idle = 0
        while True:
            before = self.history.iterations
            descent = newton.minimize(
                self.objective, point, settings, self.history, persistent=persistent
            )
            troubled = descent.outcome in (Outcome.ILL_CONDITIONED, Outcome.STALLED)
            idle = idle + 1 if self.history.iterations == before else 0
            if not troubled or idle > 3:
                return descent
            if self.rank_known and (not persistent or descent.outcome == Outcome.STALLED):
                return descent
            point = self.recondition(descent.point) or descent.point
            if point is descent.point and not persistent:
                return descent

    def recondition(self, point: Point) -> Point | None:
        """The same point in a better basis, or None if there is none."""
        coefficients = self.basis.to_model(point.coefficients)
        basis, aliased = self.basis, self.aliased
        if not self.rank_known:
            # Aliasing is a matter of the design alone, however extreme the working weights are.
            self.rank_known = True
            basis, aliased = find_rank(self.model.rows)
            coefficients = aliased.fold(coefficients)
        if basis is self.basis or basis.trivial:
            columns, combinations = orthogonalize(point.summary.information)
            if not len(columns):
                return None
            basis = basis.improved(columns, combinations)
        objective = replace(self.objective, rows=self.model.rows.in_basis(basis))
        moved = newton.evaluate(objective, basis.from_model(coefficients), point.kind)
        if moved.summary.objective == math.inf:
            return None
        self.objective, self.basis, self.aliased = objective, basis, aliased
        return moved

    def follow_barrier(self, coefficients: Floats) -> Descent:
        """Minimize with a log barrier on η that shrinks to nothing. Halving would stall short."""
        summary = self.objective.summarize(coefficients, Information.none)
        totals = self.objective.rows.totals
        dispersion = newton.dispersion_guess(self.objective, summary, self.settings)
        strength = 0.1 * max(summary.deviance, self.objective.near_exact_below) / totals.weight
        if totals.mean_response > 0:
            # A stronger barrier could outgrow the deviance, and push the means to infinity.
            mean = totals.mean_response
            strength = min(strength, 0.1 * mean**2 / float(self.objective.family.variance(mean)))
        deviance, gain = math.inf, math.inf
        for _ in range(16):
            self.objective = replace(self.objective, barrier=strength)
            descent = self._center(coefficients)
            point = descent.point
            gain, deviance = abs(deviance - point.summary.deviance), point.summary.deviance
            noise = newton.deviance_noise(self.objective, point.summary)
            enough = max(_BARRIER_GAIN * min(dispersion, 1.0), noise)
            if gain <= enough or descent.outcome != Outcome.CONVERGED:
                break
            strength *= _BARRIER_SHRINK
            coefficients = self._along_path(descent, strength)
        descent = self.descend(point, persistent=True, settings=self._stage_settings())
        reached = descent.outcome == Outcome.CONVERGED or gain <= 100 * enough

        self.objective = replace(self.objective, barrier=0.0)
        point, step = newton.newton_step(
            self.objective, newton.evaluate(self.objective, descent.point.coefficients)
        )
        # From inside, a full step lands on the optimum; beside an edge, it runs into that.
        beyond = self.objective.summarize(point.coefficients + 1.5 * step.change, Information.none)
        if not beyond.invalid_rows:
            final = self.descend(point, persistent=True, settings=self._stage_settings())
            if final.outcome == Outcome.CONVERGED and point.kind == final.point.kind:
                return final
            point, step = final.point, final.step
        self.on_boundary = True
        return Descent(point, step, Outcome.CONVERGED if reached else descent.outcome)

    def covariance(self, descent: Descent) -> tuple[Descent, Floats]:
        """The inverse of the expected information, in a basis where that keeps its digits."""
        for attempt in range(4):
            point, step = descent.point, descent.step
            if point.kind != Information.expected:
                point = self.final_point(descent, Information.expected)
                point, step = newton.newton_step(self.objective, point)
                descent = Descent(point, step, descent.outcome)
            inverse = step.factor.into_inverse()
            inflation = (inverse.diagonal() * point.summary.information.diagonal()).tolist()
            if attempt == 3 or (step.reliable and max(inflation, default=0) <= LARGEST_INFLATION):
                break
            moved = self.recondition(point)
            if moved is None:
                break
            if descent.outcome == Outcome.CONVERGED and not self.on_boundary:
                descent = self.descend(moved, persistent=True)
            else:
                descent = Descent(*newton.newton_step(self.objective, moved), descent.outcome)
        return descent, inverse

    def final_point(self, descent: Descent, kind: Information) -> Point:
        """After the last step, if that is safe."""
        coefficients = descent.point.coefficients
        if descent.outcome == Outcome.CONVERGED and not self.on_boundary:
            point = newton.evaluate(self.objective, coefficients + descent.step.change, kind)
            if point.summary.objective < math.inf:
                return point
        return newton.evaluate(self.objective, coefficients, kind)

    def _center(self, coefficients: Floats) -> Descent:
        """Get near the barrier's minimum, where near is measured by the barrier's own strength."""
        point = newton.evaluate(self.objective, coefficients)
        totals = self.objective.rows.totals
        dispersion = newton.dispersion_guess(self.objective, point.summary, self.settings)
        wanted = 1e-3 * self.objective.barrier * totals.weight / totals.n_rows
        tolerance = math.sqrt(wanted / dispersion) if dispersion else self.settings.tolerance
        return self.descend(
            point, persistent=True, settings=replace(self._stage_settings(), tolerance=tolerance)
        )

    def _along_path(self, descent: Descent, strength: float) -> Floats:
        """Predict the next minimum. The old information with the new score gives the tangent."""
        weaker = replace(self.objective, barrier=strength)
        coefficients = descent.point.coefficients
        here = weaker.summarize(coefficients, Information.none)
        predicted = coefficients + descent.step.factor.solve(here.score)[0]
        there = weaker.summarize(predicted, Information.none)
        return predicted if there.objective < here.objective else coefficients

    def _stage_settings(self) -> Settings:
        """Each stage of the barrier has the iteration limit to itself."""
        limit = self.history.iterations + self.settings.max_iterations
        return replace(self.settings, max_iterations=limit)
