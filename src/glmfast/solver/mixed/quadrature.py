"""Adaptive Gauss–Hermite quadrature over the effects of one factor, whose levels are
independent."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.solver.mixed.modes import ModeInformation, PenalizedDeviance
from glmfast.solver.mixed.structure import Blocks, ByLevel, summed_outer, times_each, times_small
from glmfast.solver.passes import row_terms


class Averages(NamedTuple):
    """Over the effects, given the data. Laplace's approximation takes each at the mode."""

    value: float  # minus the log-likelihood, but for that of a perfect fit
    inverse: Blocks  # half of this is the value's slope by A'WA / φ
    slope: Floats  # of half the penalised deviance, by its coefficients
    scores: Floats
    score_products: ByLevel  # for each factor, Σ z · score · u'
    deviance: float  # over φ
    by_shape: float  # the same of what `shape_slopes` gives


def integrate(
    objective: PenalizedDeviance,
    modes: Floats,
    found: ModeInformation,
    n_nodes: int,
    shape_slopes: Callable[[Floats], Floats] | None,
) -> Averages:
    """The nodes lie around each level's mode, in the units that its information there gives."""
    structure, scale, (root,) = objective.pattern.structure, objective.scale, objective.roots
    cholesky, (centres,) = found.system.cholesky, structure.split(modes)
    roots, codes = cholesky.first_roots, structure.factors[0].levels.codes
    low, high = sorted(objective.family._ends)

    def level_sums(values: Floats) -> Floats:
        return structure.own[0].compiled.sums(values, None, None, structure.threads)[:, 0]

    def nodes() -> Iterator[tuple[Floats, float, Floats, Floats]]:
        points, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
        logs = np.log(weights / weights.sum()) + points**2 / 2
        for places in map(list, product(range(n_nodes), repeat=len(root))):
            shifts = np.einsum("lab,b->la", roots, points[places])
            eta = structure.add_effects([times_small(shifts, root.T)], found.eta.copy())
            yield points[places], logs[places].sum(), centres + shifts, eta

    deviances, heights = [], []
    for _, log_weight, standard, eta in nodes():
        (own,) = row_terms(objective.rows, objective.family, eta, "deviance")
        if low > -np.inf or high < np.inf:
            own[(eta <= low) | (eta >= high)] = np.inf
        deviances.append(np.nan_to_num(level_sums(own) / scale, nan=1e300, posinf=1e300))
        heights.append(log_weight - (deviances[-1] + np.einsum("la,la->l", standard, standard)) / 2)
    peaks = np.max(heights, axis=0)
    shares = np.exp(np.array(heights) - peaks)
    shares /= (totals := shares.sum(axis=0))

    scores, slope, moments = np.zeros(len(codes)), np.zeros(centres.shape), np.zeros(roots.shape)
    products, by_shape = np.zeros(root.shape), 0.0
    for own, (point, _, standard, eta) in zip(shares, nodes(), strict=True):
        by_row = np.take(own, codes)
        with np.errstate(all="ignore"):
            (weighted,) = row_terms(objective.rows, objective.family, eta, "score")
            weighted = np.where(by_row > 0, by_row * weighted, 0.0)
            if shape_slopes is not None:
                by_shape += float(np.sum(by_row * shape_slopes(eta), where=by_row > 0))
        (sums,) = structure.sums(weighted)
        pulls = own[:, np.newaxis] * standard - times_small(sums, root) / scale
        scores += weighted
        slope += pulls
        moments += point[:, np.newaxis] * pulls[:, np.newaxis]
        products += summed_outer(sums, standard)
    # The nodes move with the Cholesky factor, which takes the lower triangle of a change.
    lower = times_each(moments, roots) * (np.tri(len(root)) - np.eye(len(root)) / 2)
    middle = np.eye(len(root)) - lower - lower.transpose(0, 2, 1)
    inverse = times_each(times_each(roots, middle), roots.transpose(0, 2, 1))
    return Averages(
        cholesky.log_determinant / 2 - float(np.sum(peaks + np.log(totals))),
        Blocks([inverse], []),
        slope.ravel(),
        scores,
        [products],
        float(np.sum(shares * deviances)),
        by_shape,
    )
