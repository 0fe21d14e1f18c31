"""One pass over the rows gives a summary. The solver asks for those and never sees a row."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from glmfast import _core, progress
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.families import Family
from glmfast.solver.absorbing.information import Accuracy, LevelInformation
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.rows import Rows, add
from glmfast.solver.stream import AnyRows

Information: TypeAlias = _core.Information
TERMS = ("score", "information", "deviance", "pearson")

# A row whose Pearson term is this share of a typical one is fitted all but exactly.
_NEAR_EXACT = 1e-8
# The longest step in η that an absorbed level may ask for by itself.
_LEVEL_REACH = 4.0


class PassSummary(NamedTuple):
    """Sums over rows at some coefficients. Those of different rows add."""

    score: Floats  # X'r: minus half the gradient of the objective
    information: Any  # X'WX, or None if it was not asked for
    near_exact_norms: Floats  # bounds on sqrt(diag(X'WX)) over the near-exact rows
    deviance: float
    pearson: float
    barrier: float
    weight: float  # Σ |W|
    weighted_eta2: float  # Σ |W| η²
    invalid_rows: float
    near_exact_rows: float
    # If asked for, what the means add to the negative binomial's derivatives by 1 / α.
    alpha_score: float = 0.0
    alpha_curvature: float = 0.0

    def plus(self, other: PassSummary) -> PassSummary:
        with np.errstate(all="ignore"):
            norms = np.hypot(self.near_exact_norms, other.near_exact_norms)
            return PassSummary._make(add(self, other))._replace(near_exact_norms=norms)

    @property
    def objective(self) -> float:
        """What a step must lower; infinite where the coefficients are not valid."""
        value = self.deviance + self.barrier
        diagonal = 0.0 if self.information is None else _total(self.information.diagonal())
        finite = math.isfinite(value + self.weight + _total(self.score) + diagonal)
        return value if finite and self.invalid_rows == 0 else math.inf


def _total(values: Floats) -> float:
    if len(values) < 500:  # NumPy is slower on these
        return sum(values.tolist())
    with np.errstate(all="ignore"):
        return float(values.sum())


@dataclass(frozen=True, eq=False)
class Objective:
    """The deviance of some rows under a family, as a function of the coefficients."""

    rows: AnyRows
    family: Family
    barrier: float = 0.0
    alpha_sums: bool = False

    @cached_property
    def kernel(self) -> _core.Model | None:
        return self.family._kernel()

    @cached_property
    def information_kind(self) -> Information:
        """The observed information converges in fewer steps."""
        return Information.expected if self.family._canonical else Information.observed

    @cached_property
    def linear(self) -> bool:
        return self.family._linear

    @cached_property
    def relative(self) -> bool:
        return bool(self.family._link_power)

    @property
    def gram_cost(self) -> float:
        return self.rows.gram_cost

    def dispersion(self, summary: PassSummary) -> float:
        """The smaller estimate, so that neither units nor a bad point can relax the stop."""
        spread = summary.deviance if summary.deviance < summary.pearson else summary.pearson
        return spread / self.rows.totals.n_observations if spread > 0 else 0.0

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The linear predictors that give a valid mean."""
        ends = self.family._ends
        return min(ends), max(ends)

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.interval[0]) or math.isfinite(self.interval[1])

    @cached_property
    def near_exact_below(self) -> float:
        if not self.family._variance.edges:
            return 0.0
        totals = self.rows.totals
        return float(
            near_exact_below(
                self.family, np.float64(totals.mean_response), totals.weight / totals.n_rows
            )
        )

    def summarize(
        self, coefficients: Floats, information: _core.Information, deviance: bool = True
    ) -> PassSummary:
        """One pass. Without `deviance`, only the score and the information are meaningful."""
        progress.advance("passes")
        request = Request(
            self.family,
            self.kernel,
            coefficients,
            information,
            deviance,
            self.barrier,
            self.near_exact_below if deviance else 0.0,
            self.alpha_sums,
        )
        return self.rows.reduce(request.summarize, PassSummary.plus)


def has_wall(family: Family) -> bool:
    """Whether the valid η have an end that the deviance does not itself keep a fit from."""
    variance, ends = family._variance, family._ends
    if not (math.isfinite(ends[0]) or math.isfinite(ends[1])):
        return False
    low, high = variance.means
    # Above a power of 2, the deviance stays finite as the mean grows without bound.
    levels_out = variance.kernel == _core.Variance.power and variance.shape > 2
    return any(
        math.isfinite(end)
        and (mean in variance.edges or low < mean < high or (mean == high and levels_out))
        for mean, end in zip(family._means, ends, strict=True)
    )


def near_exact_below(family: Family, mean_response: Any, mean_weight: Any) -> Any:
    """Below this Pearson term, a response on the edge of its range may be separated."""
    variance = family._variance
    distances = [abs(mean_response - edge) for edge in variance.edges] or [0.0]
    least: Any = min if isinstance(mean_response, float) else np.minimum  # NumPy is slow on one
    spread, distance = variance(mean_response), functools.reduce(least, distances)
    return _NEAR_EXACT * mean_weight * distance / (abs(spread) + 1e-300) * distance * (spread > 0)


class Request(NamedTuple):
    """A pass, without the rows that it is for."""

    family: Family
    kernel: _core.Model | None
    coefficients: Floats
    information: _core.Information
    deviance: bool = True
    barrier: float = 0.0
    near_exact_below: float = 0.0
    alpha_sums: bool = False

    def summarize(self, rows: Rows) -> PassSummary:
        if rows.levels is not None:
            return self._with_levels(rows, rows.levels)
        if self.kernel is None:
            return functools.reduce(PassSummary.plus, map(self._in_numpy, rows.chunks()))
        return self._in_core(rows)

    def with_row_terms(self, rows: Rows) -> tuple[PassSummary, Floats, Floats]:
        """With each row's score and weight."""
        by_row = np.empty(len(rows)), np.empty(len(rows))
        return (self._in_core if self.kernel else self._in_numpy)(rows, by_row), *by_row

    def _with_levels(self, rows: Rows, levels: Levels) -> PassSummary:
        """The effects enter the pass as an offset, and the rows' terms are summed by level."""
        own, effects = np.split(self.coefficients, [rows.design.n_columns])
        offset = np.zeros(len(rows)) if rows.offset is None else rows.offset.copy()
        plain = replace(rows, offset=levels.add_effects(effects, offset), levels=None)
        summary, scores, weights = self._replace(coefficients=own).with_row_terms(plain)
        gram, family = summary.information, self.family
        summary = summary._replace(score=np.append(summary.score, levels.sums(scores)))
        if gram is None:
            return summary
        if has_wall(family) and family._convex and self.information == Information.observed:
            # A response on the edge can have no curvature, and leave a level without any.
            gram = rows.design.gram(np.maximum(weights, 1e-9 * np.median(weights), out=weights))
        is_relative = bool(family._link_power)
        size = summary.weighted_eta2 if is_relative else summary.weight
        accuracy = (
            Accuracy(summary.pearson, 1e-6)
            if family._linear
            else Accuracy(summary.pearson, 1e-4, size)
        )
        reach = math.inf if is_relative else _LEVEL_REACH
        information = LevelInformation(
            rows.design, levels, weights, gram, summary.score, accuracy, reach
        )
        return summary._replace(information=information)

    def _in_core(self, rows: Rows, by_row: tuple[Floats, Floats] | None = None) -> PassSummary:
        """`by_row` has room for the rows' scores and weights."""
        assert self.kernel is not None
        design, layout = rows.design, rows.design.gram_layout
        score, gram, near_exact, *totals = _core.summarize(
            design.selected,
            rows.response,
            rows.weights,
            rows.offset,
            self.kernel,
            design.to_stored(self.coefficients),
            self.deviance,
            self.information,
            self.barrier,
            self.near_exact_below,
            self.alpha_sums,
            layout.columns,
            layout.n_mixed,
            by_row,
            design.n_threads,
        )
        summary = PassSummary(score, gram, near_exact, *totals)
        if summary.near_exact_rows:
            np.sqrt(np.abs(near_exact), out=near_exact)
        if design.mapping is None:
            return summary
        near_exact = design.bound_from_stored(near_exact)
        return PassSummary(design.from_stored(score), layout.finish(gram), near_exact, *totals)

    def _in_numpy(self, rows: Rows, by_row: tuple[Floats, Floats] | None = None) -> PassSummary:
        """The same pass for a user's link or variance. Only the products with X are compiled."""
        eta, prior = rows.linear_predictor(self.coefficients), rows.prior_weights
        observed = self.information == Information.observed
        score, weights, deviance, pearson = row_terms(
            rows, self.family, eta, *TERMS, observed=observed
        )
        used = prior > 0
        near_exact = used & (pearson < self.near_exact_below)
        near_exact &= np.isin(rows.response, self.family._variance.edges)
        near_exact_squares = np.zeros(len(self.coefficients))
        if near_exact.any():
            near_exact_squares = np.diag(
                rows.design.take(np.flatnonzero(near_exact)).gram(weights[near_exact])
            )
        barrier, invalid = 0.0, 0
        with np.errstate(all="ignore"):
            sizes = np.abs(weights).sum(), np.sum(np.abs(weights) * eta**2)
            for edge, inward in zip(sorted(self.family._ends), (1, -1), strict=True):
                if math.isfinite(edge):
                    distance = np.where(used, inward * (eta - edge), 1.0)
                    invalid += int(np.count_nonzero(distance <= 0))
                    if self.barrier:
                        barrier -= 2 * self.barrier * np.sum(prior * np.log(distance))
                        score += self.barrier * prior * inward / distance
                        weights += self.barrier * prior / distance**2
            totals = deviance.sum(), pearson.sum(), barrier, *sizes, invalid, near_exact.sum()
            of_alpha = _alpha_sums(rows, self.family, eta) if self.alpha_sums else ()
        if by_row is not None:
            by_row[0][:], by_row[1][:] = score, weights
        wanted = None if self.information == Information.none else weights
        product, gram = rows.design.accumulate(score, wanted)
        norms = np.sqrt(np.abs(near_exact_squares))
        return PassSummary(product, gram, norms, *map(float, (*totals, *of_alpha)))


def _alpha_sums(rows: Rows, family: Family, eta: Floats) -> tuple[float, float]:
    y, prior, size = rows.response, rows.prior_weights, 1 / family._variance.shape
    mu = np.where(prior > 0, family.link.inverse(eta), 1.0)
    excess = (y - mu) / (mu + size)
    # Far below its mean, 1 + excess would round to nothing.
    logarithm = np.where(excess < -0.999, np.log((y + size) / (mu + size)), np.log1p(excess))
    return np.sum(prior * (logarithm - excess)), np.sum(prior * excess * excess / (y + size))


def row_terms(
    rows: Rows, family: Family, eta: Floats, *names: str, observed: bool = False
) -> list[Floats]:
    """The named TERMS of each row at its linear predictor, with the row's weight in them."""
    kernel = family._kernel()
    if kernel is None:
        terms = dict(zip(TERMS, _terms_in_numpy(rows, family, eta, observed), strict=True))
    else:
        kind = Information.observed if observed else Information.expected
        wanted = [name in names for name in TERMS]
        arrays = _core.row_terms(
            eta, rows.response, rows.weights, kernel, kind, wanted, rows.design.n_threads
        )
        terms = dict(zip((name for name in TERMS if name in names), arrays, strict=True))
    return [terms[name] for name in names]


def leverages(rows: Rows, family: Family, eta: Floats, inverse_information: Floats) -> Floats:
    """Of one observation of each row. The design is in the inverse information's basis."""
    found = rows.design.quadratic_forms(inverse_information)
    found *= row_terms(rows, family, eta, "information")[0]
    return rows.per_observation(found)


def _terms_in_numpy(rows: Rows, family: Family, eta: Floats, observed: bool) -> list[Floats]:
    link, y, prior = family.link, rows.response, rows.prior_weights
    with np.errstate(all="ignore"):
        mu = np.asarray(link.inverse(eta), np.float64)
        # A mean that has rounded onto an equal response at the edge is a perfect fit, not 0 / 0.
        for edge in family._variance.edges:
            mu = np.where(
                (y == edge) & (abs(mu - edge) < 1e-150), abs(edge - 1e-150) - edge / 2**53, mu
            )
        score, expected, by_mean, deviance, pearson = family._terms_by_mean(y, mu)
        slope = link.inverse_deriv(eta)
        information = (by_mean if observed else expected) * slope * slope
        if observed:
            information -= score * link.inverse_deriv2(eta)
        low, high = family._variance.means
        deviance = np.where((mu > low) & (mu < high), deviance, np.inf)
        terms = (score * slope, information, deviance, pearson)
        return [np.where(prior > 0, prior * term, 0.0) for term in terms]
