"""The peak of a marginal likelihood, and its curvature there.

It begins with a rough information, learns a better one by BFGS, and ends with differences of the
gradient. Those prove the peak, or show the way off a saddle, and give the covariance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from glmfast import _core
from glmfast._types import Floats
from glmfast.solver.cholesky import Cholesky, shifted
from glmfast.solver.mixed.blocks import NotDefinite
from glmfast.solver.mixed.criterion import Criterion, Evaluation
from glmfast.solver.mixed.curvature import coefficient_information, has_formula
from glmfast.solver.mixed.modes import Border, ModeSystem
from glmfast.solver.mixed.structure import summed_outer, times_each
from glmfast.solver.newton import ROUNDING, History, Settings
from glmfast.solver.passes import has_wall

# In rough standard errors: the step of the differences; the distance within which BFGS takes over.
_DIFFERENCE, _NEAR = 1e-4, 10.0
# From within this distance the next point is among the last, and its modes must be exact.
_CLOSE, _TIGHTEST_MODES = 0.2, 1e-8
# A direction with this share of its rough information is flat.
_FLAT = 1e-5
_LONGEST_NUISANCE_STEP = 1.5
_MOST_FAILURES = 15


class PeakShape(NamedTuple):
    covariance: Floats  # without the flat directions
    information: Floats  # definite, to take steps with
    is_flat: bool
    downhill: Floats | None  # a direction of negative curvature
    drifts: Floats  # of a restricted likelihood's coefficients, by each parameter


class Climb:
    """From one start. It carries the point, and what it has learnt of the information."""

    def __init__(self, criterion: Criterion, point: Evaluation, settings: Settings) -> None:
        self.criterion, self.point, self.settings, self.history = (
            criterion,
            point,
            settings,
            History(),
        )
        self._tolerance, self.distance = math.inf, math.inf  # of the point's modes; to the peak
        self._border: Border | None = None  # of the coefficients, at the last rough information
        self.n_failures = 0  # of points without modes
        self.information = self._rough_information()

    def approach(self, distance: float, learning: bool = True) -> bool:
        """Whether it came within that many standard errors of the peak."""
        while True:
            gradient = self.point.gradient
            step, decrement = shifted(Cholesky.of, self.information).solve(-gradient)
            self.distance = math.sqrt(max(decrement, 0.0))
            if self.distance <= distance:
                return True
            if self.history.iterations >= self.settings.max_iterations:
                return False
            self.history.distances.append(self.distance)
            self.history.iterations += 1
            earlier = self.point
            if not self._move(step, 1e-3 * self.distance if self.distance > _CLOSE else 0.0):
                # Its value may have been off by what its modes lacked.
                if self._tolerance <= _TIGHTEST_MODES or not self._sharpen():
                    return False
                self.information = self._rough_information() if learning else self.information
            elif learning and self.distance > _NEAR and self.history.iterations < 8:
                self.information = self._rough_information()
            elif learning:
                self._learn(
                    self.point.parameters - earlier.parameters, self.point.gradient - gradient
                )

    def finish(self, handover: float) -> tuple[PeakShape | None, bool]:
        """The curvature, from within `handover` of the peak, and whether it has converged there."""
        tolerance, curvature = max(self.settings.tolerance, self.rounding), None
        for _ in range(12):
            self.approach(max(handover, tolerance))
            if not self._sharpen() or (curvature := self._curvature()) is None:
                break
            self.information, origin = curvature.information, self.point
            if curvature.downhill is not None and self._leave_saddle(curvature.downhill):
                continue
            allowed = self.history.iterations + 6
            settings, self.settings = (
                self.settings,
                Settings(min(allowed, self.settings.max_iterations)),
            )
            is_there = self.approach(tolerance, learning=False)
            self.settings, moved = settings, self.point.parameters - origin.parameters
            if (
                is_there
                and moved @ curvature.information @ moved <= (3 * max(handover, tolerance)) ** 2
            ):
                return curvature, True
            if self.point is origin or self.history.iterations >= settings.max_iterations:
                # Rounding in the gradient can keep the last digits out of reach.
                reachable = max(tolerance, 3 * self.rounding, 1e-3)
                return curvature, self.distance <= reachable and self.point is origin
            handover = min(handover, self.distance / 10) if not is_there else handover
        return curvature, False

    def settle_at(self, parameters: Floats) -> bool:
        """Goes there, unless that is worse by more than rounding."""
        point = self._at(parameters, _TIGHTEST_MODES)
        if point is None or point.value > self.point.value + 1e-7 + self._noise:
            return False
        self.point = point
        return True

    @property
    def is_blocked(self) -> bool:
        """By the edge of the range of means, on which some level's mode would have to lie."""
        return self.n_failures > _MOST_FAILURES and has_wall(self.point.objective.family)

    @property
    def rounding(self) -> float:
        """The error of the gradient, in standard errors. Where a level's rows tell its effect far
        more sharply than the effects spread, their scores cancel."""
        sharpest = max(float(own.max()) for own in self.point.found.system.transformed.own)
        return ROUNDING * sharpest

    @property
    def _noise(self) -> float:
        summary_size = abs(self.point.value) + self.point.deviance / self.point.objective.scale
        return 1e-13 * (summary_size + self.criterion.rows.totals.n_observations)

    def _at(self, parameters: Floats, tolerance: float) -> Evaluation | None:
        if self.is_blocked:
            return None
        point = self.point
        without_effects = point.modes.copy()
        without_effects[point.objective.rows.n_columns :] = 0
        starts = [*self._foreseen_modes(parameters), point.modes, without_effects]
        found = self.criterion.at(parameters, starts, tolerance, point.found.system)
        self.n_failures += found is None
        return found

    def _foreseen_modes(self, parameters: Floats) -> list[Floats]:
        """A start that saves a pass, if one is to be had cheaply."""
        point, criterion, border = self.point, self.criterion, self._border
        change = (parameters - point.parameters)[: criterion.n_coefficients]
        if border is None or parameters is point.parameters:
            return []
        if len(border.crossed) > 1:
            return [point.modes - np.einsum("ij,j", border.slopes, change)]
        taken = np.einsum("laj,j->la", border.crossed[0], change)
        try:
            with np.errstate(all="ignore"):
                return [point.found.modes_at(criterion.roots(parameters)[0], taken)]
        except NotDefinite:
            return []

    def _sharpen(self) -> bool:
        if self._tolerance > _TIGHTEST_MODES:
            if (point := self._at(self.point.parameters, _TIGHTEST_MODES)) is None:
                return False
            self.point, self._tolerance = point, _TIGHTEST_MODES
        return True

    def _move(self, step: Floats, tolerance: float) -> bool:
        tolerance = min(max(tolerance, _TIGHTEST_MODES), 1e-2)
        longest = np.abs(self.criterion.nuisance_of(step)).max(initial=0)
        length, slope = (
            1 / max(longest / _LONGEST_NUISANCE_STEP, 1),
            float(step @ self.point.gradient),
        )
        for _ in range(25):
            trial = self._at(self.point.parameters + length * step, tolerance)
            rise = math.inf if trial is None else trial.value - self.point.value
            # So near the peak, the values differ by rounding alone, and the slopes must tell.
            is_level = (
                trial is not None
                and rise < self._noise + 1e-10
                and abs(step @ trial.gradient) < -slope
            )
            if trial is not None and (rise <= 1e-3 * length * slope or is_level):
                self.point, self._tolerance = trial, tolerance
                return True
            least = (
                -slope * length / (2 * (rise - slope * length)) if rise > slope * length else 0.5
            )
            length *= min(max(least, 0.1), 0.5)
            if -slope * length < 1e-3 * min(self._noise, -slope):
                break
        return False

    def _leave_saddle(self, direction: Floats) -> bool:
        for length in (1, -1, 0.2, -0.2, 0.03, -0.03):
            trial = self._at(self.point.parameters + length * direction, _TIGHTEST_MODES)
            if trial is not None and trial.value < self.point.value - self._noise - 1e-9:
                self.point = trial
                return True
        return False

    def _learn(self, move: Floats, change: Floats) -> None:
        """Powell's damping keeps the information definite where the curvature is not."""
        expected = self.information @ move
        predicted, actual = float(move @ expected), float(move @ change)
        if not predicted > 0:
            return
        if actual < 0.2 * predicted:
            change = expected + (change - expected) * 0.8 * predicted / (predicted - actual)
        self.information = (
            self.information
            + np.outer(change, change / (move @ change))
            - np.outer(expected, expected / predicted)
        )

    def _rough_information(self) -> Floats:
        """As if each level's data were normal, and the parameters' groups were independent."""
        criterion, point = self.criterion, self.point
        system, structure, blocks = point.found.system, criterion.pattern.structure, []
        if criterion.n_coefficients:
            self._border = system.border_of(criterion.rows.design)
            information = self._border.information
            if not Cholesky.of(information).smallest_pivot > 0:
                information = criterion.rows.design.gram(np.abs(system.weights) / system.scale)
            blocks.append(information)
        for factor, root, products in zip(
            structure.factors, system.roots, precision_products(system), strict=True
        ):
            changes = factor.root_slopes @ root
            changes = changes + changes.transpose(0, 2, 1)
            information = (
                np.einsum("abcd,ibc,jda->ij", products, changes, changes, optimize=factor.width > 2)
                / 2
            )
            # At zero a root has no information, but the likelihood bends by about this much.
            bends = 2 * np.einsum(
                "iab,a->i", factor.root_slopes, np.sqrt(np.einsum("aaaa->a", products))
            )
            blocks.append(information + np.diag(bends + 1e-300))
        if len(criterion.units):
            blocks.append(np.diag(_smoothing_information(criterion, point)))
        own = criterion.nuisance.information(
            criterion.nuisance_of(point.parameters), system.weights
        )
        found = scipy.linalg.block_diag(*blocks, np.diag(own))
        if criterion.spring is not None:
            found += criterion.spring.at(point.parameters)[2]
        if not np.isfinite(found).all():
            raise NotDefinite
        return found

    def _curvature(self) -> PeakShape | None:
        criterion, point = self.criterion, self.point
        directions = shifted(Cholesky.of, rough := self._rough_information()).inverse_root()
        # A linear model's likelihood is quadratic in the coefficients, with the rough information.
        known = criterion.n_coefficients if point.objective.family._linear else 0
        width = point.objective.rows.n_columns
        whitened, drifts = np.eye(len(rough)), np.zeros((width, len(rough)))
        if not known and self._border is not None and has_formula(criterion):
            known = criterion.n_coefficients
            with np.errstate(all="ignore"):
                exact = coefficient_information(criterion.rows.design, point, self._border)
            whitened[:known, :known] = (
                directions[:known, :known].T @ exact @ directions[:known, :known]
            )
        step = max(_DIFFERENCE, 10 * self.rounding)
        for k in range(known, len(rough)):
            beside = self._at(point.parameters + step * directions[:, k], _TIGHTEST_MODES)
            if beside is None:
                return None
            whitened[:, k] = (beside.gradient - point.gradient) @ directions / step
            drifts[:, k] = (beside.modes[:width] - point.modes[:width]) / step
        whitened[known:, :known] = whitened[:known, known:].T
        spread, axes = np.linalg.eigh((whitened + whitened.T) / 2)
        ways, back = directions @ axes, rough @ directions @ axes
        is_curved = spread > _FLAT
        return PeakShape(
            (ways[:, is_curved] / spread[is_curved]) @ ways[:, is_curved].T,
            (back * np.maximum(np.abs(spread), 10 * _FLAT)) @ back.T,
            not is_curved.all(),
            ways[:, 0] if spread[0] < -_FLAT else None,
            drifts @ directions.T @ rough,
        )


def precision_products(system: ModeSystem) -> Iterator[Floats]:
    """For each factor Σ P ⊗ P over its levels, where P is the precision of what a level's rows say
    of its effects, with their own spread in it. The information of a covariance is made of
    these."""
    structure = system.pattern.structure
    for root, gram, own in zip(system.roots, system.gram.own, system.transformed.own, strict=True):
        roots = _core.inverse_roots(own + np.eye(len(root)), structure.threads)[0]
        taken = times_each(times_each(gram, root[np.newaxis]), roots)
        precisions = (gram - times_each(taken, taken.transpose(0, 2, 1))).reshape(len(gram), -1)
        yield summed_outer(precisions, precisions).reshape((len(root),) * 4)


def _smoothing_information(criterion: Criterion, point: Evaluation) -> Floats:
    """Of each τ, as if the columns were orthogonal."""
    system, weights = point.found.system, criterion.smoothing_weights(point.parameters)
    data, priors = (
        np.abs(system.border.information.diagonal()),
        np.where(system.precisions > 0, system.precisions, 1),
    )
    # The slope by τ² of the logarithm of each estimate's variance.
    slopes = (
        criterion.roughness.free
        * (weights**2 / criterion.units)[:, np.newaxis]
        / priors
        * data
        / (data + priors)
    )
    own = np.sum(slopes**2, axis=1) / 2
    return 4 * point.parameters[criterion.smoothing_span] ** 2 * own + 2 * np.sqrt(2 * own) + 1e-6
