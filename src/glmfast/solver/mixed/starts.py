"""Where the search for the variances begins, from the fit without random effects."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmfast._types import Floats
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.solver.mixed.criterion import Criterion
from glmfast.solver.passes import row_terms
from glmfast.solver.solve import Solution

# For each start: a factor on the standard deviations, α, and the Tweedie power's place.
_MULTIPLES, _ALPHAS, _POWERS = (1.0, 0.1, 4.0), (0.3, 2.0, 0.01), (0.0, 0.5, -0.5)


@dataclass(frozen=True)
class Starts:
    criterion: Criterion
    coefficients: Floats
    sds: list[Floats]  # of each factor's effects
    scale: float

    @classmethod
    def of(cls, criterion: Criterion, plain: Solution) -> Starts:
        """The variances come from how far the plain fit's scores vary by level."""
        rows, structure = criterion.rows, criterion.pattern.structure
        family, coefficients = (
            criterion.nuisance.first_family,
            plain.basis.from_model(plain.coefficients),
        )
        eta, sds = rows.linear_predictor(coefficients), []
        scores, weights, *totals = row_terms(
            rows, family, eta, "score", "information", "deviance", "pearson"
        )
        spread = min(own.sum() for own in totals) / rows.totals.n_observations
        if criterion.nuisance.has_scale and not totals[1].sum() > 1e-26 * np.sum(weights * eta**2):
            raise Unfittable(
                "the fixed terms fit every row exactly, so no variance is left to estimate."
            )
        scale = criterion.nuisance.scale or spread / 1.5
        if len(criterion.roughness.free):
            information = rows.design.weighted_squares(weights) / scale
            criterion = replace(criterion, units=criterion.roughness.halving_weights(information))
        for sums, gram in zip(
            structure.sums(scores / scale), structure.gram(weights / scale).own, strict=True
        ):
            own = np.einsum("laa->la", gram)
            size = own.mean(axis=0)
            excess = np.sum(sums**2 - own, axis=0) / size / np.sum(own * (own / size), axis=0)
            variances = np.maximum(excess / len(structure.factors) ** 0.5, 0.3 / size)
            sds.append(np.minimum(np.sqrt(variances), _largest_sd(family, eta)))
        return cls(criterion, coefficients, sds, scale)

    @property
    def modes(self) -> Floats:
        restricted = self.coefficients[self.criterion.n_coefficients :]
        return np.append(restricted, np.zeros(self.criterion.pattern.structure.size))

    def usual(self) -> Iterator[Floats]:
        for multiple, shape in zip(
            _MULTIPLES, _shapes(self.criterion.nuisance.family), strict=True
        ):
            yield self._parameters([multiple * own for own in self.sds], shape, multiple)

    def swapped(self, roots: Sequence[Floats]) -> Iterator[Floats]:
        """Effects that explain the same may each have a peak of their own, where the others
        vanish. So those that have vanished at these roots get their turn."""
        is_gone = [
            np.linalg.norm(root, axis=1) < 0.1 * own
            for root, own in zip(roots, self.sds, strict=True)
        ]
        if len(np.unique(np.concatenate(is_gone))) == 2:
            total = math.sqrt(sum(np.sum(root**2) for root in roots))
            pairs = zip(self.sds, is_gone, strict=True)
            sds = [np.where(gone, np.maximum(2 * own, total), own / 50) for own, gone in pairs]
            yield self._parameters(sds, _shapes(self.criterion.nuisance.family)[0])

    def nudged(self, parameters: Floats) -> Floats:
        """With each Λ a little larger in every direction, and so of full rank."""
        criterion, found = self.criterion, parameters.copy()
        factors = criterion.pattern.structure.factors
        for factor, root, span, sds in zip(
            factors, criterion.roots(parameters), criterion.spans, self.sds, strict=True
        ):
            values, vectors = np.linalg.eigh(root @ root + np.diag(sds / 10) ** 2)
            found[span] = (vectors * np.sqrt(values) @ vectors.T)[factor.free]
        return found

    def _parameters(self, sds: Sequence[Floats], shape: float, freedom: float = 1.0) -> Floats:
        criterion = self.criterion
        pairs = zip(sds, criterion.pattern.structure.factors, strict=True)
        roots = [np.diag(own)[factor.free] for own, factor in pairs]
        nuisance = criterion.nuisance.values_of(self.scale, shape)
        return np.concatenate(
            [
                self.coefficients[: criterion.n_coefficients],
                *roots,
                np.full(len(criterion.units), freedom),
                nuisance,
            ]
        )


def _shapes(family: Family) -> Sequence[float]:
    return _POWERS if family._has_dispersion else _ALPHAS


def _largest_sd(family: Family, eta: Floats) -> float:
    if not family._link_power:
        return math.sqrt(2)
    if family._link_power == 1 and family._ends[0] == -math.inf:
        return math.inf
    return float(np.median(np.abs(eta))) / 4  # larger effects would leave the range of means
