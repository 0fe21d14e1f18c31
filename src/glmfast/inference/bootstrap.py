"""The bootstrap. A resample is a vector of weights, so X is never copied."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.memory import has_memory, out_of_memory
from glmfast.errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from glmfast.fitting import clusters
from glmfast.fitting.periods import Periods
from glmfast.progress import advance, tracking
from glmfast.results.abilities import Trait
from glmfast.results.changes import WatchedInputs
from glmfast.results.dispersions import warn_of_dispersion
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.rows import Clusters

_VALUES_AT_ONCE, _REPLICATES_AT_ONCE = 1 << 21, 1 << 13
_MOST_REPLICATES = 10_000_000


def bootstrap(
    fit: Fit,
    n: int = 1000,
    kind: str = "cases",
    seed: int | None = None,
    *,
    groups: Any = None,
    threads: int | None = None,
    progress: bool | str = "auto",
) -> Bootstrap:
    """Fit the model again to many resamples.

    Parameters
    ----------
    fit
        A fitted model with finite estimates.
    n
        The number of replicates, up to ten million.
    kind
        Resample the observations (``"cases"``) or whole ``"clusters"``, or draw new responses from
        the fitted distribution (``"parametric"``).
    seed
        The same seed gives the same draws on any number of threads.
    groups
        For clusters: a column's name or an id per row. By default those of the fit's covariance.
    threads, progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ 1", {"y": [1, 3, 4, 8, 2, 5]}, "poisson")
    >>> gf.bootstrap(fit, 200, seed=1).draws.shape
    (200, 1)
    """
    count = options.whole_number("n", n, 2)
    kind = options.one_of("kind", kind, ("cases", "clusters", "cluster", "parametric"))
    parts = parts_of(
        fit, "gf.bootstrap(kind='parametric')" if kind == "parametric" else "gf.bootstrap"
    )
    training = parts.in_memory("gf.bootstrap")
    _refuse_too_many(count, len(parts.labels))
    if fit.separated or not fit.converged:
        remedy = (
            "Try firth=True."
            if parts.has(Trait.FAMILY) and not parts.random
            else "See the fit's notes."
        )
        raise InputError(f"gf.bootstrap needs converged, finite estimates. {remedy}")
    if groups is not None and not kind.startswith("cluster"):
        raise InputError(f"groups are for kind='clusters', not {kind!r}.")
    if fit.cov_type == "cluster" and not kind.startswith("cluster"):
        warn(
            f"The fit has clusters, which kind={kind!r} ignores. Use kind='clusters'.", DataWarning
        )
    elif fit.cov_type.lower().startswith("hac") and not kind.startswith("cluster"):
        warn(f"The fit allows for correlation over time, which kind={kind!r} ignores.", DataWarning)
    regular = np.flatnonzero(parts.estimates.is_regular)
    units = _clusters(training, groups) if kind.startswith("cluster") else None
    resampler = _Resampler(parts, training, units, kind == "parametric", options.threads(threads))
    seeds = np.random.SeedSequence(None if seed is None else options.whole_number("seed", seed, 0))
    if kind == "parametric":
        warn_of_dispersion(parts)
    draws = np.full((count, len(parts.labels)), np.nan)
    at_once = min(max(1, _VALUES_AT_ONCE // training.rows.response.size), _REPLICATES_AT_ONCE)
    with tracking("Resampling", "replicates", progress, count):
        for start in range(0, count, at_once):
            generators = list(map(np.random.default_rng, seeds.spawn(min(at_once, count - start))))
            draws[start : start + at_once, regular] = resampler.replicates(generators)
            advance("replicates", len(generators))
    result = Bootstrap(fit, draws, kind, resampler)
    if result.n_failed:
        warn(
            f"{result.n_failed:,} of {count:,} replicates were separated, aliased or failed. "
            "They are NaN in the draws, and left out of errors and intervals.",
            ConvergenceWarning,
        )
    _warn_if_off_centre(result)
    return result


def _warn_if_off_centre(result: Bootstrap) -> None:
    draws = result.draws.dropna(how="all")
    below, above = (draws < result.params).mean(), (draws > result.params).mean()
    if (
        len(draws) >= 40
        and (
            off := (np.maximum(below, above) > 0.9) & (result.bse > 1e-9 * result.params.abs())
        ).any()
    ):
        warn(
            f"Over 90% of the draws of {listing([repr(name) for name in off.index[off]])} lie on "
            "one side of the estimate, so the intervals do not hold. A resample repeats the "
            "estimator's own bias, as that of a binary model with few rows for each effect.",
            DataWarning,
        )


class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    draws
        A row of coefficients for each replicate, and NaN for one that failed.
    n_failed
        How many did.
    params, bse, bias
        The fit's estimates, and the standard deviation and the mean excess of the draws.
    """

    def __init__(self, fit: Fit, draws: Floats, kind: str, resampler: _Resampler) -> None:
        import pandas as pd

        self.kind, self._resampler = kind, resampler
        self.draws = pd.DataFrame(draws, columns=list(resampler.parts.labels))
        self.n_failed = int(np.isnan(draws).all(axis=1).sum())
        self.params = pd.Series(np.asarray(fit.params), self.draws.columns)
        self.bse, self.bias = self.draws.std(), self.draws.mean() - self.params

    def cov_params(self) -> Any:
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> Any:
        """`lower` and `upper` limits by the ``"percentile"``, ``"basic"`` or ``"bca"`` method."""
        import pandas as pd

        method = options.one_of("method", method, ("percentile", "basic", "bca"))
        tail = options.number("alpha", alpha, 0, 1) / 2
        draws, params = self.draws.dropna(how="all").to_numpy(), self.params.to_numpy()
        limits = np.full((len(params), 2), np.nan)
        for place, column in enumerate(np.flatnonzero(~np.isnan(params)) if len(draws) else ()):
            shares, own = np.array([tail, 1 - tail]), draws[:, column]
            if method == "bca":
                below = np.mean(own < params[column]) + np.mean(own == params[column]) / 2
                bias = scipy.special.ndtri(np.clip(below, 0.5 / len(own), 1 - 0.5 / len(own)))
                shifted = bias + scipy.special.ndtri(shares)
                shares = scipy.special.ndtr(
                    bias + shifted / (1 - self._resampler.acceleration[place] * shifted)
                )
            limits[column] = np.quantile(own, shares)
        if method == "basic":
            limits = 2 * params[:, np.newaxis] - limits[:, ::-1]
        return pd.DataFrame(limits, self.params.index, ["lower", "upper"])

    def __repr__(self) -> str:
        table = self.conf_int().assign(estimate=self.params, se=self.bse)
        title = f"Bootstrap ({self.kind}): {len(self.draws):,} replicates, {self.n_failed:,} failed"
        return f"{title}\n{table[['estimate', 'se', 'lower', 'upper']]}"


def _refuse_too_many(count: int, width: int) -> None:
    remedy = "Lower n: ten thousand are enough for a 95% interval."
    if count > _MOST_REPLICATES:
        raise InputError(f"n is {count:,}, and the limit is {_MOST_REPLICATES:,}. {remedy}")
    if not has_memory(size := 3 * 8 * count * width):  # the draws, their table and a temporary
        raise out_of_memory(size, f"{count:,} replicates of {width:,} coefficients", remedy)


def _clusters(training: Training, groups: Any) -> Clusters:
    inputs = training.inputs[0]
    ways = inputs.clusters if isinstance(inputs, WatchedInputs) else ()
    ways = [way for way in ways if not isinstance(way, Periods)]
    if groups is not None:
        frame = training.origin.frame if training.origin and isinstance(groups, str) else None
        ways = clusters.cluster_ids(inputs, [groups], frame)
    if len(ways) != 1:
        raise InputError("kind='clusters' needs one grouping. Pass groups=.")
    (units,) = ways
    used = np.bincount(units.codes, training.rows.weights, units.count) > 0
    if used.sum() < 2:
        raise InputError("a bootstrap of clusters needs at least two, but all rows are in one.")
    return Clusters(
        np.maximum(np.cumsum(used) - 1, 0)[units.codes].astype(np.int32), int(used.sum())
    )


@dataclass(frozen=True, eq=False)
class _Resampler:
    parts: Parts
    training: Training
    units: Clusters | None
    parametric: bool
    threads: int | None

    def replicates(self, generators: list[np.random.Generator]) -> Floats:
        estimator = self.parts.estimator
        if not self.parametric:
            return estimator.replicates(
                np.array(list(map(self._counts, generators))), None, self.threads
            )
        draw, rows = self.parts.distribution.draw, self.training.rows
        responses = np.array(
            [draw(own, rows, estimator.redrawn(own, self._eta)) for own in generators]
        )
        return estimator.replicates(None, responses, self.threads)

    @cached_property
    def acceleration(self) -> Floats:
        """A sixth of the skewness of the units' influence, by the infinitesimal jackknife."""
        if not self.parts.has(Trait.SCORES):
            raise InputError(
                "a BCa interval needs each row's influence, which a mixed model lacks. Use another "
                "method."
            )
        rows, skews = self.parts.in_memory("a BCa interval").rows, []
        influence: Any
        for influence in self.parts.estimator.influences():
            if self.units is None:
                influence, counts = rows.per_observation(influence), rows.observation_counts
            else:
                influence, counts = np.bincount(self.units.codes, influence), np.ones(1)
            size = np.sum(counts * influence**2)
            skews.append(np.sum(counts * influence**3) / size**1.5 if size else 0.0)
        return np.array(skews) / 6

    def _counts(self, generator: np.random.Generator) -> Any:
        rows = self.training.rows
        own = rows.observation_counts
        if self.units is not None:
            size = self.units.count
            drawn = np.bincount(generator.integers(0, size, size), minlength=size)
            return own * drawn[self.units.codes]
        if rows.totals.n_rows == len(own) and rows.frequencies is None:
            return 1.0 * np.bincount(generator.integers(0, len(own), len(own)), minlength=len(own))
        return 1.0 * generator.multinomial(round(own.sum()), own / own.sum()) * (own > 0)

    @cached_property
    def _eta(self) -> Floats:
        return self.parts.fitted_predictors(self.training)
