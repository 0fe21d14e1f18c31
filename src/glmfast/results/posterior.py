"""A Bayesian fit's draws, and what they say of rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.distributions.family import FamilyDistribution
from glmfast.families.links import Link
from glmfast.plain import from_plain, to_plain
from glmfast.records.checks import require

if TYPE_CHECKING:
    import pandas as pd

_VALUES_AT_ONCE = 1 << 20
# A linear predictor with a smaller deviation moves its mean as a parabola does, to six digits.
_NARROW = 0.03
_EXACT_UP_TO, _SAMPLED = 5000, 2500  # rows of an average


@dataclass(frozen=True, eq=False)
class Posterior:
    draws: Floats  # chain after chain; a column for each coefficient, and then for any extra
    extra: str  # "dispersion", "alpha", or nothing
    n_chains: int
    method: str
    n_divergent: int
    priors: tuple[str, ...]  # as the summary says them
    sampling: Floats  # R-hat, the effective size and the Monte Carlo error, for each column

    @cached_property
    def coefficients(self) -> Floats:
        return np.ascontiguousarray(self.draws[:, : self.draws.shape[1] - bool(self.extra)])

    def linear_predictors(self, design: Design, offset: Any) -> Iterator[tuple[slice, Floats]]:
        """For some rows at a time, with a column for each draw."""
        size = max(_VALUES_AT_ONCE // len(self.draws), 1)
        for start in range(0, design.n_rows, size):
            rows = slice(start, start + size)
            eta = design.take(rows).times(self.coefficients.T)
            if offset is not None:
                eta += np.broadcast_to(offset, design.n_rows)[rows, np.newaxis]
            yield rows, eta

    def link_of_means(self, link: Link, design: Design, eta: Floats, errors: Floats) -> Floats:
        """The link of each row's posterior mean, from its predictor's mean and deviation."""
        if link.name == "identity":
            return eta
        with np.errstate(all="ignore"):
            slopes = link.inverse_deriv(eta)
            bends = np.nan_to_num(link.inverse_deriv2(eta) / slopes)
            found = eta + bends * errors**2 / 2
            wide = np.flatnonzero(errors * np.maximum(np.abs(bends), 1) > _NARROW)
            part = design.take(wide)
            offset = eta[wide] - part.times(self.coefficients.mean(axis=0))
            for rows, each in self.linear_predictors(part, offset):
                found[wide[rows]] = link(link.inverse(each).mean(axis=1))
        # A chance may round to 0 or 1, where the link is infinite.
        return np.where(np.isinf(found), eta, found)

    def sum_of_means(
        self, link: Link, design: Design, offset: Any, weights: Floats, gradient: Floats
    ) -> Floats:
        """Σ weight · mean for each draw, less that at the mean of the draws.

        On many rows its part that is linear in the coefficients is exact, and the small remainder
        is that of rows at even steps of the weights.
        """
        centre, offset = self.coefficients.mean(axis=0), np.broadcast_to(offset, len(weights))
        if len(weights) > _EXACT_UP_TO:
            totals = np.cumsum(np.abs(weights))
            steps = (np.arange(_SAMPLED) + np.random.default_rng(0).random(_SAMPLED)) / _SAMPLED
            chosen = np.searchsorted(totals, steps * totals[-1])
            design, offset = design.take(chosen), offset[chosen]
            weights = np.sign(weights[chosen]) * totals[-1] / _SAMPLED
        middle = design.times(centre) + offset
        found = np.full(len(self.draws), -np.sum(weights * link.inverse(middle)))
        for rows, eta in self.linear_predictors(design, offset):
            found += np.einsum("i,is->s", weights[rows], link.inverse(eta))
        lacking = gradient - design.transposed_times(weights * link.inverse_deriv(middle))
        return found + np.einsum("sj,j", self.coefficients - centre, lacking)

    def to_record(self) -> dict[str, Any]:
        return {name: to_plain(getattr(self, name)) for name in self.__dataclass_fields__}

    @classmethod
    def from_record(cls, record: Mapping[str, Any], width: int) -> Posterior:
        found = cls(**{name: from_plain(value) for name, value in record.items()})
        count, columns = found.draws.shape
        fits = columns == width + bool(found.extra) and found.sampling.shape == (columns, 3)
        is_whole = count > 1 and found.n_chains > 0 and count % found.n_chains == 0
        require(fits and is_whole and np.isfinite(found.draws).all(), "its draws do not fit")
        return found


def central_limits(draws: Floats, alpha: float, axis: int = 0) -> Floats:
    """A lower and an upper one along a last axis."""
    tail = options.number("alpha", alpha, 0, 1) / 2
    with np.errstate(invalid="ignore"):
        return np.moveaxis(np.quantile(draws, [tail, 1 - tail], axis=axis), 0, -1)


def posterior_table(
    draws: Floats, alpha: float, index: Any, are_logs: bool = False
) -> pd.DataFrame:
    """From a column of draws for each quantity. A ratio's estimate is its geometric mean."""
    import pandas as pd

    with np.errstate(all="ignore"):
        back = np.exp if are_logs else np.asarray
        lower, upper = back(central_limits(draws, alpha)).T
        columns = {"estimate": back(draws.mean(axis=0)), "se": back(draws).std(axis=0, ddof=1)}
    return pd.DataFrame({**columns, "lower": lower, "upper": upper}, index)


def replicated(
    posterior: Posterior,
    distribution: FamilyDistribution,
    generator: np.random.Generator,
    eta: Floats,
    weights: Floats,
    draws: Any = slice(None),
) -> Floats:
    """A new response for each row and each of these draws; NaN where a mean is not valid."""
    family = distribution.family
    with np.errstate(all="ignore"):
        means, sizes = family.link.inverse(eta), np.broadcast_to(weights[:, np.newaxis], eta.shape)
    low, high = family._variance.means
    is_valid = (means >= low) & (means <= high) & (np.abs(means) < 1e18) & (sizes > 0)
    extras = np.broadcast_to(posterior.draws[draws, -1], eta.shape)[is_valid]
    found, means, sizes = np.full(eta.shape, np.nan), means[is_valid], sizes[is_valid]
    if posterior.extra == "alpha":
        shapes = sizes / extras
        found[is_valid] = generator.poisson(generator.gamma(shapes, means * sizes / shapes)) / sizes
    elif posterior.extra:
        found[is_valid] = family._draw(generator, means, sizes / extras, 1.0)
    else:
        found[is_valid] = family._draw(generator, means, sizes, distribution.dispersion)
    return found
