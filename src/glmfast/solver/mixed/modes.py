"""The penalised deviance at given variances, whose minimum is the mode of the effects."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from glmfast import progress
from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.families import Family
from glmfast.solver import newton
from glmfast.solver.cholesky import Cholesky
from glmfast.solver.mixed.blocks import BlockCholesky, BlockPattern, NotDefinite
from glmfast.solver.mixed.structure import Blocks, ByLevel, summed_outer, times_each, times_small
from glmfast.solver.newton import Descent, History, Outcome, Settings
from glmfast.solver.passes import Information, PassSummary, Request, has_wall
from glmfast.solver.rows import Rows

# With a border this wide, a factorisation costs several passes.
_DEAR_BORDER = 200


@dataclass(frozen=True, eq=False)
class PenalizedDeviance:
    """deviance / φ + Σ precision β² + u'u. Its coefficients are those of the rows' columns, if any,
    and then u."""

    rows: Rows
    pattern: BlockPattern
    family: Family
    scale: float  # φ
    roots: Sequence[Floats]  # each factor's Λ
    precisions: Floats  # of the columns' coefficients, from the roughness of smooths
    is_integrated: Mask  # the same, whether the likelihood is marginal to them
    # The information that never changes, once there is one.
    _constant: list[ModeInformation] = field(default_factory=list)

    # What Newton's method asks of an objective.
    linear = False

    @property
    def information_kind(self) -> Information:
        return Information.expected if self.family._canonical else Information.observed

    @property
    def relative(self) -> bool:
        return bool(self.family._link_power)

    def dispersion(self, summary: PassSummary) -> float:
        return 1.0

    def summarize(
        self, coefficients: Floats, information: Information, deviance: bool = True
    ) -> PassSummary:
        progress.advance("passes")
        eta, standard = self.linear_predictor(coefficients), coefficients[self.rows.n_columns :]
        request = Request(self.family, self._kernel, np.empty(0), information)
        summary, scores, weights = request.with_row_terms(replace(self._bare, offset=eta))
        with np.errstate(all="ignore"):
            sums = self.pattern.structure.sums(scores)
            score = self.transposed_times(scores, sums) / self.scale
            score[self.rows.n_columns :] -= standard
            penalty = float(np.einsum("i,i", standard, standard))
            if self.precisions.any():
                own = coefficients[: self.rows.n_columns]
                score[: len(own)] -= self.precisions * own
                penalty += float(self.precisions @ own**2)
        found = None
        if information != Information.none:
            if self._constant:
                system = self._constant[0].system
            else:
                system = ModeSystem(self, weights, information == Information.observed)
            found = ModeInformation(system, coefficients, eta, scores, sums)
            if self.family._linear and not self._constant:
                self._constant.append(found)
        scaled = {
            name: getattr(summary, name) / self.scale
            for name in ("deviance", "weight", "weighted_eta2")
        }
        return summary._replace(score=score, information=found, barrier=penalty, **scaled)

    def effects(self, coefficients: Floats) -> ByLevel:
        standard = self.pattern.structure.split(coefficients[self.rows.n_columns :])
        return [times_small(own, root.T) for own, root in zip(standard, self.roots, strict=True)]

    def times(self, coefficients: Floats, offset: Floats | None = None) -> Floats:
        """[X A] · coefficients + offset."""
        if width := self.rows.n_columns:
            eta = self.rows.design.times(coefficients[:width])
            eta += 0 if offset is None else offset
        else:
            eta = np.zeros(len(self.rows)) if offset is None else offset.copy()
        return self.pattern.structure.add_effects(self.effects(coefficients), eta)

    def linear_predictor(self, coefficients: Floats) -> Floats:
        return self.times(coefficients, self.rows.offset)

    def transposed_times(self, values: Floats, sums: ByLevel | None = None) -> Floats:
        """[X A]' · values. `sums` is Z' · values."""
        structure = self.pattern.structure
        sums = structure.sums(values) if sums is None else sums
        random = structure.joined(list(map(times_small, sums, self.roots)))
        if not self.rows.n_columns:
            return random
        return np.append(self.rows.design.transposed_times(values), random)

    @cached_property
    def _kernel(self) -> Any:
        return self.family._kernel()

    @cached_property
    def _bare(self) -> Rows:
        return self.rows.without_columns()


class Border(NamedTuple):
    """Some fixed columns X beside A, with W / φ for W."""

    crossed: ByLevel  # Z'WX
    slopes: Floats  # (A'WA + I)⁻¹ A'WX: how far the modes give way to the coefficients
    information: Floats  # what that leaves of X'WX


class ModeSystem:
    """[X A]' W [X A] / φ with the penalty, at some weights."""

    def __init__(self, objective: PenalizedDeviance, weights: Floats, is_observed: bool) -> None:
        self.rows, self.pattern, self.roots = objective.rows, objective.pattern, objective.roots
        self.weights, self.scale, self.is_observed = weights, objective.scale, is_observed
        self.precisions, self.is_integrated = objective.precisions, objective.is_integrated

    @cached_property
    def gram(self) -> Blocks:
        """Z'WZ / φ."""
        found = self.pattern.structure.gram(self.weights)
        for blocks in (*found.own, *found.crossed) if self.scale != 1 else ():
            blocks /= self.scale
        return found

    @cached_property
    def transformed(self) -> Blocks:
        with np.errstate(all="ignore"):
            return self.pattern.structure.between(self.roots, self.gram)

    @cached_property
    def cholesky(self) -> BlockCholesky:
        return BlockCholesky(self.pattern, self.transformed)

    @cached_property
    def border(self) -> Border:
        return self.border_of(self.rows.design)

    @cached_property
    def corner(self) -> Cholesky:
        return self._factor_of(np.ones(self.rows.n_columns, bool))

    @cached_property
    def integrated(self) -> Cholesky:
        """The same of the coefficients that the likelihood is marginal to."""
        return self.corner if self.is_integrated.all() else self._factor_of(self.is_integrated)

    @cached_property
    def integrated_root(self) -> Floats:
        """R, where R R' is their covariance at fixed variances."""
        root = np.zeros((self.rows.n_columns, np.count_nonzero(self.is_integrated)))
        root[self.is_integrated] = self.integrated.inverse_root()
        return root

    def _factor_of(self, columns: Mask) -> Cholesky:
        factor = Cholesky.of(
            (self.border.information + np.diag(self.precisions))[np.ix_(columns, columns)]
        )
        if not factor.smallest_pivot > 0:
            raise NotDefinite
        return factor

    def border_of(self, design: Any) -> Border:
        structure, weights, crossed = self.pattern.structure, self.weights / self.scale, []
        for factor in structure.factors:
            columns = [1.0] if factor.slopes is None else factor.slopes.T
            crossed.append(
                np.stack([design.group_sums(weights * z, *factor.levels) for z in columns], 1)
            )
        turned = [
            times_each(r.T[np.newaxis], own) for r, own in zip(self.roots, crossed, strict=True)
        ]
        pulls = structure.joined(turned, design.n_columns)
        slopes = self.cholesky.solve(pulls)
        information = design.gram(weights) - summed_outer(pulls, slopes)
        return Border(crossed, slopes, (information + information.T) / 2)

    def solve(self, vector: Floats) -> Floats:
        own, random = np.split(vector, [self.rows.n_columns])
        solution = self.cholesky.solve(random[:, np.newaxis])[:, 0]
        if not len(own):
            return solution
        slopes = self.border.slopes
        change = self.corner.solve(own - np.einsum("ij,i", slopes, random))[0]
        return np.append(change, solution - np.einsum("ij,j", slopes, change))

    @cached_property
    def diagonal(self) -> Floats:
        own = [1 + np.einsum("laa->la", blocks) for blocks in self.transformed.own]
        fixed: Any = (
            self.rows.design.weighted_squares(self.weights) / self.scale + self.precisions
            if self.rows.n_columns
            else []
        )
        return np.append(fixed, self.pattern.structure.joined(own))


class ModeInformation(NamedTuple):
    """What a pass leaves. It serves Newton's method as its own factorisation."""

    system: ModeSystem
    coefficients: Floats
    eta: Floats
    scores: Floats
    score_sums: ByLevel  # Z' · scores

    def diagonal(self) -> Floats:
        return self.system.diagonal

    @property
    def reliable(self) -> bool:
        """Raises NotDefinite where not even the expected information has a factor."""
        try:
            _ = self.system.corner if self.system.rows.n_columns else self.system.cholesky
        except NotDefinite:
            if self.system.is_observed:
                return False
            raise
        return True

    def solve(self, vector: Floats) -> tuple[Floats, float]:
        solution = self.system.solve(vector)
        return solution, max(float(np.einsum("i,i", solution, vector)), 0.0)

    def modes_at(self, root: Floats, taken: Floats) -> Floats:
        """Of a single factor without fixed columns, for another Λ, if each level's deviance is the
        parabola that this pass saw. `taken` is Z'W / φ times a change in the offset."""
        system, structure = self.system, self.system.pattern.structure
        effects = times_small(structure.split(self.coefficients)[0], system.roots[0].T)
        pulls = times_each(system.gram.own[0], effects[..., np.newaxis])[..., 0]
        pulls += self.score_sums[0] / system.scale - taken
        cholesky = BlockCholesky(system.pattern, structure.between([root], system.gram))
        return cholesky.solve(times_small(pulls, root).reshape(-1, 1))[:, 0]


def find_modes(
    objective: PenalizedDeviance,
    starts: Sequence[Floats],
    tolerance: float,
    near: ModeSystem | None,
) -> Descent | None:
    """From the first valid start. None if it finds no mode with a definite information."""
    try:
        for start in starts:
            if near is not None and objective.pattern.n_border > _DEAR_BORDER:
                start = _approached(objective, start, tolerance, near)
            if (point := newton.evaluate(objective, start)).summary.objective < math.inf:
                descent = newton.minimize(
                    objective,
                    point,
                    Settings(20 if has_wall(objective.family) else 200, tolerance),
                    History(),
                    persistent=True,
                )
                is_close = descent.outcome == Outcome.CONVERGED or descent.step.decrement < 1e-8
                return (
                    descent
                    if is_close and descent.point.kind == objective.information_kind
                    else None
                )
    except NotDefinite:
        pass
    return None


def _approached(
    objective: PenalizedDeviance, start: Floats, tolerance: float, near: ModeSystem
) -> Floats:
    """By steps with an earlier factorisation, for as long as they shrink fast."""
    good, last = start, math.inf
    while not objective.family._linear:
        summary = objective.summarize(start, Information.none)
        if summary.objective == math.inf:
            break
        change = near.solve(summary.score)
        if not (decrement := float(np.einsum("i,i", change, summary.score))) < last / 3:
            return start if decrement < last else good
        good, start, last = start, start + change, decrement
        if decrement < tolerance**2:
            return start
    return good
