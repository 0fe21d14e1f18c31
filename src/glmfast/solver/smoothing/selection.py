"""Chooses the smoothing parameters, the dispersion and the shape by a marginal likelihood.

Each round minimises the working model of the last pass, and checks the result on the next.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.solver.cholesky import Cholesky, shifted
from glmfast.solver.newton import Descent, History, Outcome, Settings
from glmfast.solver.nuisance import SHAPE_STEP, Nuisance, Spread
from glmfast.solver.passes import Information, Objective, row_terms
from glmfast.solver.rows import Rows, add
from glmfast.solver.smoothing.penalized import SmoothDeviance, SmoothInformation, descend
from glmfast.solver.smoothing.penalty import Roughness
from glmfast.solver.smoothing.unpenalized import SAMPLE_ROWS, sample_of
from glmfast.solver.smoothing.working import Local, WorkingModel
from glmfast.solver.stream import AnyRows
from glmfast.solver.weight_slopes import weight_slopes

# Of λ, in logarithms from where it halves the roughest and the smoothest coefficient.
_RANGE = 21.0
# The criterion is so flat in λ that it may be this many tolerances from its minimum.
_LOOSER = 100


class Round(NamedTuple):
    model: WorkingModel
    descent: Descent
    family: Family
    # On many rows the pull is small and dear, so it is carried over. This is how many standard
    # errors the fit has moved since it was computed; infinite before that.
    age: float = 0.0

    @property
    def pull_error(self) -> float:
        """A bound on what its age does to the minimum, in standard errors."""
        if self.age in (0, math.inf):
            return self.age
        return min(self.age, 1.0) * self.model.pull_effect

    @property
    def distance(self) -> float:
        return math.hypot(self.model.distance, self.inner_distance)

    @property
    def inner_distance(self) -> float:
        """Of its pass from the best coefficients, in standard errors."""
        return math.sqrt(self.descent.step.decrement / math.exp(self.model.origin[-2]))


class Selected(NamedTuple):
    last: Round
    history: History
    converged: bool


@dataclass(frozen=True, eq=False)
class Selection:
    """A `restricted` likelihood integrates over all coefficients, and another over the
    penalised."""

    rows: AnyRows
    roughness: Roughness
    family: Family
    scale: float | None  # if it is known
    restricted: bool
    settings: Settings

    def run(self, start: Floats, guess: Floats | None = None) -> Selected:
        """From valid coefficients."""
        starts, rough = [start] if guess is None else [guess, start], None
        if (sample := sample_of(self.rows)) is not None:
            rough = replace(self, rows=sample, settings=Settings(20, 1 / _LOOSER))._from(
                starts, *self._first(sample, start), False
            )
        if sample is None or rough is None:
            found = self._from(starts, *self._first(self.rows, start), False)
        else:
            model, limits = rough.last.model, rough.last.model.limits.copy()
            limits[1, :-2] += math.log(len(self.rows) / len(sample))
            found = self._from([model.coefficients, *starts], model.origin, limits, True)
        if found is None:
            cause = "the deviance is not finite. Look for far rows, or transform the variables."
            if np.isfinite(self.family._ends).any():
                cause = (
                    "the best curve takes some mean to the edge of the range that the "
                    f"{self.family.link.name} link allows. Choose a link that keeps every mean "
                    "inside, or a spline without a penalty, such as cr(x, df=5, "
                    "constraints='center')."
                )
            raise Unfittable(f"the smoothing parameters cannot be chosen: {cause}")
        return found

    def _from(
        self, starts: Sequence[Floats], parameters: Floats, limits: Floats, is_near: bool
    ) -> Selected | None:
        wanted, history, has_looked = _LOOSER * self.settings.tolerance, History(), is_near
        if (point := self._round(parameters, limits, starts, None)) is None:
            return None
        while True:
            if point.distance < 1 and point.pull_error > max(wanted, point.distance):
                point = self._modelled(point.descent, point.model.origin, limits, None) or point
            model, distance = point.model, point.distance
            history.distances.append(distance)
            history.deviances.append(model.deviance)
            if (
                self.scale is None
                and model.deviance <= 1e-26 * point.descent.point.summary.weighted_eta2
            ):
                return Selected(point, history, True)  # an exact fit, which any λ gives
            start = None  # a rough fit, as of a sample, looks for other minima only once
            if not has_looked or (distance <= wanted and wanted < 1):
                start = model.elsewhere(model.minimum(model.origin, np.zeros(2)))
            if start is None and distance <= wanted:
                return Selected(point, history, True)
            if history.iterations >= self.settings.max_iterations:
                return Selected(point, history, False)
            history.iterations, has_looked = history.iterations + 1, True
            # A Gaussian's likelihood in φ is known. Otherwise it is a quadratic for a short way.
            reach = np.array(
                [1.5 if model.rest.hessian[0, 0] else 30.0, 0.3 + abs(model.origin[-1]) / 4]
            )
            better = self._toward(
                point, model.minimum(model.origin if start is None else start, reach)
            )
            if better is None and point.age:
                better = self._modelled(point.descent, model.origin, limits, None)
            if better is None:
                # Rounding keeps the last digits out of reach, or another minimum was a mirage.
                return Selected(point, history, distance < max(wanted, 1e-2))
            point = better

    def _toward(self, point: Round, target: Floats) -> Round | None:
        model = point.model
        size = abs(model.here.value) + abs(model.rest.value) + self.rows.totals.n_observations
        is_leap = (
            model.distance <= _LOOSER * self.settings.tolerance and point.inner_distance < 1e-3
        )
        for length in (1.0,) if is_leap else 0.5 ** np.arange(8):
            parameters = model.origin + length * (target - model.origin)
            starts = [model.solved(parameters)[0], model.coefficients]
            if (found := self._round(parameters, model.limits, starts, point)) is not None:
                slack = 1e-13 * size + 0.1 * (point.inner_distance**2 + found.inner_distance**2)
                if found.model.here.value < model.here.value + slack:
                    return found
        return None

    def _first(self, rows: AnyRows, start: Floats) -> tuple[Floats, Floats]:
        """Parameters, and their limits."""
        shape = self._nuisance.first_shape
        summary = Objective(rows, self._family_at(shape)).summarize(start, Information.expected)
        information = np.abs(summary.information.diagonal())
        ratios = []
        for own in self.roughness.free:
            # A curve has no information at all if every row of its level is separated.
            sizes = information[own > 0] if information[own > 0].any() else information.mean()
            ratios.append(np.log(np.maximum(sizes, 1e-12 * np.max(sizes)) / own[own > 0]))
        spread = min(summary.deviance, summary.pearson) / rows.totals.n_observations
        scale = math.log(self.scale or max(spread, 1e-280))
        # An exact fit would have no end of φ.
        ends = [(own.min() - _RANGE, own.max() + _RANGE) for own in ratios]
        ends.append((scale, scale) if self.scale else (scale - 45, scale + 45))
        ends.append((-math.inf, math.inf) if self._nuisance.has_shape else (0.0, 0.0))
        return np.array([*map(np.median, ratios), scale, shape]), np.array(ends).T

    def _round(
        self, parameters: Floats, limits: Floats, starts: Sequence[Floats], earlier: Round | None
    ) -> Round | None:
        family, scale = self._family_at(parameters[-1]), math.exp(parameters[-2])
        penalty = self.roughness.at(np.exp(parameters[:-2])).fixed
        objective = SmoothDeviance(
            Objective(self.rows, family), penalty, np.empty((0, len(penalty)))
        )
        # On many rows the deviance is a quadratic for several standard errors.
        is_small = len(self.rows) < SAMPLE_ROWS / 2
        descent = descend(
            objective, starts, Settings(60, 1e-7 if is_small else 3.0, scale), History()
        )
        if descent is None or not (
            descent.outcome == Outcome.CONVERGED or descent.step.decrement < 1e-6 * scale
        ):
            return None
        if is_small or self._nuisance.has_shape or family._linear:
            return self._modelled(descent, parameters, limits, None)
        found = self._modelled(
            descent, parameters, limits, 0 * penalty if earlier is None else earlier.model.pull
        )
        if found is None or earlier is None:
            return found and found._replace(age=math.inf)
        is_leap = earlier.distance <= _LOOSER * self.settings.tolerance
        return found._replace(age=earlier.age + (1.0 if is_leap else earlier.distance))

    def _modelled(
        self, descent: Descent, parameters: Floats, limits: Floats, pull: Floats | None
    ) -> Round | None:
        """Without a pull to carry over, this takes a pass."""
        family, scale = self._family_at(parameters[-1]), math.exp(parameters[-2])
        summary, coefficients = descent.point.summary, descent.point.coefficients
        found: SmoothInformation = summary.information
        steps = (-SHAPE_STEP, SHAPE_STEP) if self._nuisance.has_shape else ()
        sides = [self._family_at(parameters[-1] + step) for step in steps]
        penalty = found.objective.penalty
        sums = _WeightSums(0 * penalty if pull is None else pull)
        if pull is None and not family._linear:
            inner = np.ix_(self._is_integrated, self._is_integrated)
            variances = np.zeros(found.gram.shape)
            variances[inner] = shifted(Cholesky.of, found.matrix[inner], 1e-15).into_inverse()
            of_rows = partial(_weight_sums, family, sides, coefficients, variances)
            sums = _WeightSums(*self.rows.reduce(of_rows, add))
        value, slope, bend = self._nuisance.saturated(Spread(family, scale))
        rest = Local(-value, np.array([-slope, 0.0]), np.diag([-bend, 0.0]))
        if sides:
            below, above = (self._nuisance.saturated(Spread(own, scale)) for own in sides)
            rise = sums.deviance_slope / (2 * scale)
            response = found.factor.solve(sums.pull)[0] - descent.step.change / scale
            rest.gradient[1] = (
                rise
                + sums.trace_slope
                + response @ sums.score_slope
                - (above[0] - below[0]) / (2 * SHAPE_STEP)
            )
            rest.hessian[0, 1] = rest.hessian[1, 0] = -rise - (above[1] - below[1]) / (
                2 * SHAPE_STEP
            )
            rest.hessian[1, 1] = (
                sums.deviance_bend / (2 * scale) - (above[0] - 2 * value + below[0]) / SHAPE_STEP**2
            )
        score = summary.score + penalty * coefficients
        model = WorkingModel(
            self.roughness,
            self._is_integrated,
            limits,
            parameters,
            coefficients,
            summary.deviance,
            score,
            found.gram,
            sums.pull,
            rest,
        )
        return (
            Round(model, descent, family)
            if math.isfinite(model.here.value + model.here.hessian.sum())
            else None
        )

    def _family_at(self, shape: float) -> Family:
        return self._nuisance.at(np.array([0.0, shape])).family

    @cached_property
    def _nuisance(self) -> Nuisance:
        return Nuisance(self.rows, self.family, self.scale)

    @cached_property
    def _is_integrated(self) -> Mask:
        return self.roughness.is_penalized | self.restricted


class _WeightSums(NamedTuple):
    """The slopes of half the log determinant by the coefficients; and those by the shape."""

    pull: Floats
    trace_slope: float = 0.0
    score_slope: Floats = np.zeros(())
    deviance_slope: float = 0.0
    deviance_bend: float = 0.0


def _weight_sums(
    family: Family, sides: Sequence[Family], coefficients: Floats, variances: Floats, rows: Rows
) -> _WeightSums:
    eta, halves = rows.linear_predictor(coefficients), rows.design.quadratic_forms(variances / 2)
    with np.errstate(all="ignore"):
        scores, weights = row_terms(rows, family, eta, "score", "information", observed=True)
        bends = weight_slopes(rows, family, eta, scores, weights)
        bends *= halves
        pull = rows.design.transposed_times(
            bends if rows.weights is None else np.where(rows.weights > 0, bends, 0)
        )
        if not sides:
            return _WeightSums(pull)
        below, above = (
            row_terms(rows, own, eta, "score", "information", "deviance", observed=True)
            for own in sides
        )
        scores, weights, deviances = (
            (high - low) / (2 * SHAPE_STEP) for low, high in zip(below, above, strict=True)
        )
        bend = (
            np.sum(above[2] + below[2] - 2 * row_terms(rows, family, eta, "deviance")[0])
            / SHAPE_STEP**2
        )
    return _WeightSums(
        pull,
        float(np.sum(halves * weights)),
        rows.design.transposed_times(scores),
        float(deviances.sum()),
        float(bend),
    )
