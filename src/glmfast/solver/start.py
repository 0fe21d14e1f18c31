"""Valid starting values, from least squares on the link scale."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from glmfast._types import Floats
from glmfast.errors import Unfittable
from glmfast.families import Family
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.linear_programmes import inside_interval
from glmfast.solver.passes import Information, Objective, row_terms
from glmfast.solver.rank import ExtremeColumn
from glmfast.solver.rows import Rows
from glmfast.solver.stream import AnyRows


def candidates(objective: Objective) -> Iterator[Floats]:
    """Starts from the most promising to the most careful. Any of them may be invalid."""
    rows, family = objective.rows, objective.family
    mean = typical_mean(objective)
    if family._linear:
        yield np.zeros(rows.n_columns)
    elif family.link._means == (0, 1) and not rows.has_offset and 0.2 < mean < 0.8:
        yield _discriminant(objective, mean)
    level = float(family.link(np.array([mean]))[0])

    # A binary response says little about its own mean, and rare events would start far too high.
    if family._means[1] == math.inf:
        yield _near_response(objective, mean, 0.5)
    flat = _least_squares(rows, lambda chunk: (np.full(len(chunk), level), chunk.prior_weights))
    yield flat
    yield _near_response(objective, mean, 0.01 if family._means[1] == math.inf else 0.5)

    if objective.bounded and isinstance(rows, Rows):
        yield inside_interval(rows, objective.interval, level)
    elif rows.has_offset and family._link_power == 0:
        # Offsets that the columns cannot absorb: put the largest mean at the typical one.
        sign = math.copysign(1, family._ends[1])
        extreme = sign * rows.reduce(
            lambda chunk: np.max(
                sign * chunk.linear_predictor(flat), where=chunk.prior_weights > 0, initial=-np.inf
            ),
            max,
        )
        target = 2 * level - extreme
        yield _least_squares(rows, lambda chunk: (np.full(len(chunk), target), chunk.prior_weights))
    yield np.zeros(rows.n_columns)


def reweighted(
    rows: Rows, family: Family, mean: float, emphases: Iterable[Floats]
) -> Iterator[Floats]:
    """Least squares on the link scale, with each of some further weights."""
    (low, high), y = family._means, rows.response
    with np.errstate(all="ignore"):
        target = family.link(
            np.where((y > low) & (y < high), y, (np.clip(y, low, high) + mean) / 2)
        )
    target = target - rows.offset_or_zeros
    for emphasis in emphases:
        weights = rows.prior_weights * emphasis
        with np.errstate(all="ignore"):
            product, gram = rows.design.accumulate(weights * target, weights)
        if np.isfinite(gram).all():
            yield shifted(factorize, gram, 1e-11).solve(product)[0]


def random_emphases(n_rows: int) -> Iterator[Floats]:
    """Of all rows alike, then each time mostly of a few."""
    generator = np.random.default_rng(0)
    for power in (0, 4, 4, 4, 4, 4, 4, 4, 4):
        yield generator.exponential(size=n_rows) ** power


def elemental_emphases(response: Floats, n_columns: int) -> Iterator[Floats]:
    """Each of a few rows that can be fitted exactly, as in robust regression."""
    generator, n_rows = np.random.default_rng(0), len(response)
    for attempt in range(48):
        chosen = generator.integers(n_rows, size=n_columns)
        if attempt >= 16:  # the largest response pulls hardest, or else the smallest
            chosen[0] = np.abs(response).argmax() if attempt < 36 else np.abs(response).argmin()
        yield np.full(n_rows, 1e-7) + np.bincount(chosen, minlength=n_rows)


def typical_mean(objective: Objective) -> float:
    """The mean response, or some valid mean of the response's size if that one is not valid."""
    rows, (low, high) = objective.rows, objective.family._means
    mean = rows.totals.mean_response
    if low < mean < high and (mean != 0 or objective.family._link_power == 1):
        return mean
    if high < math.inf:
        return (low + high) / 2
    return float(rows.total(lambda chunk: (np.abs(chunk.response).sum(),))[0]) / len(rows) or 1.0


def no_valid_start(objective: Objective) -> Unfittable:
    family = objective.family
    return Unfittable(
        f"no coefficients were found that give every row a valid {family._title} mean and a finite "
        f"deviance under the {family.link.name} link. Add an intercept, check the size of the "
        "offset, choose another link, or give start_params."
    )


def _discriminant(objective: Objective, mean: float) -> Floats:
    """For a balanced response under a sigmoid link, where zeros give means near a half.

    The step from zeros is a least-squares fit, which falls short by about the factor 1 − R².
    Undoing that gives Fisher's linear discriminant, and usually saves an iteration.
    """
    zeros = np.zeros(objective.rows.n_columns)
    summary = objective.summarize(zeros, Information.expected, deviance=False)
    factor = factorize(summary.information)
    if not factor.reliable:
        return zeros
    change, decrement = factor.solve(summary.score)
    explained = decrement / objective.rows.totals.weight - (2 * mean - 1) ** 2
    return change / (1 - min(max(explained, 0.0), 0.5))


def _near_response(objective: Objective, mean: float, pull: float) -> Floats:
    """One step of IRLS from means that lie between each response and the typical mean."""
    family = objective.family
    low, high = family._means
    if low == -math.inf and family._link_power == -1:
        # The inverse link has a pole at 0, which a start must not straddle.
        low, high = (0.0, high) if mean > 0 else (low, 0.0)

    def working(chunk: Rows) -> tuple[Floats, Floats]:
        mu = pull * mean + (1 - pull) * np.clip(chunk.response, low, high)
        with np.errstate(all="ignore"):
            eta = np.asarray(family.link(mu), np.float64)
        score, weights = row_terms(chunk, family, eta, "score", "information")
        return eta + np.divide(score, weights, np.zeros(len(eta)), where=weights > 0), weights

    return _least_squares(objective.rows, working)


def _least_squares(
    rows: AnyRows, target_and_weights: Callable[[Rows], tuple[Floats, Floats]]
) -> Floats:
    def sums(chunk: Rows) -> tuple[Floats, Floats]:
        target, weights = target_and_weights(chunk)
        if chunk.offset is not None:
            target -= chunk.offset
        return chunk.design.accumulate(weights * target, weights)

    with np.errstate(all="ignore"):
        product, gram = rows.total(sums)
    if not np.isfinite(gram.diagonal()).all():
        (plain,) = rows.total(lambda chunk: (chunk.design.weighted_squares(chunk.prior_weights),))
        if not np.isfinite(plain).all():
            raise ExtremeColumn
        return np.full(len(product), np.nan)
    return shifted(factorize, gram, 1e-11).solve(product)[0]
