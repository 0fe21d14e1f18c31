"""A GLM with priors, whose posterior is sampled or approximated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import InputError, Note, warn_of
from glmfast.families import NegativeBinomial
from glmfast.fitting.arguments import given_vectors
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.family_model import FamilyModel, with_totals
from glmfast.fitting.options import FitOptions, read_options
from glmfast.fitting.posterior_estimator import PosteriorEstimator
from glmfast.fitting.posterior_notes import posterior_notes
from glmfast.fitting.prior_checks import heavy_tail_notes, refuse_improper
from glmfast.fitting.priors import read_priors
from glmfast.fitting.wald_estimates import Inferred
from glmfast.progress import tracking
from glmfast.results.abilities import Kind, Trait
from glmfast.results.covariance import DenseCovariance
from glmfast.results.estimates import Estimates
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.results.posterior import Posterior
from glmfast.solver.basis import Basis
from glmfast.solver.newton import Settings
from glmfast.solver.posterior.density import Density
from glmfast.solver.posterior.mode import Approximation, drawn_to_prior, heaviest_mode
from glmfast.solver.posterior.sampling import WARM_UP, Chains, of_approximation, sample
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.shape import solve_shaped
from glmfast.solver.solve import ShapedSolution, Solution, solve

_MOST_COEFFICIENTS, _MOST_VALUES = 2000, 50_000_000


class BayesianFit(Fit):
    """The result of `bayesian`. `params` and `bse` are posterior means and deviations."""

    _kind = Kind(
        "bayesian",
        "Bayesian GLM",
        frozenset(
            {Trait.RESPONSE, Trait.EXPLICIT, Trait.PARAMETRIC, Trait.POSTERIOR}
            | {Trait.FAMILY, Trait.MEAN, Trait.ORDER, Trait.COUNTS}
        ),
        "Use fit.conf_int(), fit.draws, and gf.loo or gf.compare. ",
    )

    @property
    def draws(self) -> Any:
        """A row for each chain and draw, with the coefficients and any dispersion or alpha."""
        import pandas as pd

        posterior = self._posterior
        places = range(posterior.n_chains), range(len(posterior.draws) // posterior.n_chains)
        index = pd.MultiIndex.from_product(places, names=["chain", "draw"])
        return pd.DataFrame(posterior.draws.copy(), index, self._parts.drawn_names)

    @property
    def sampling(self) -> Any:
        """For each of those: `r_hat`, the lesser of the bulk's and the tails' effective sizes
        `ess`, and the Monte Carlo error of the mean `mcse`. NaN for the Laplace approximation."""
        import pandas as pd

        columns = ["r_hat", "ess", "mcse"]
        return pd.DataFrame(self._posterior.sampling.copy(), self._parts.drawn_names, columns)

    @property
    def priors(self) -> list[str]:
        """Each parameter's, in words."""
        return list(self._posterior.priors)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's own object, with a variable for each column."""
        _require_extra("arviz")
        import arviz

        chains = self._posterior.n_chains
        named = {name: own.to_numpy().reshape(chains, -1) for name, own in self.draws.items()}
        return arviz.from_dict(posterior=named)

    @property
    def _posterior(self) -> Posterior:
        assert self._parts.estimates.posterior is not None
        return self._parts.estimates.posterior


def bayesian(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    prior: Any = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    method: str = "sample",
    *,
    link: Any = None,
    offset: Any = None,
    exposure: Any = None,
    var_weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> BayesianFit:
    """Draw from the posterior of a GLM.

    Parameters
    ----------
    formula, data, family
        As in `glm`, with the data in memory.
    prior
        One of `glmfast.priors` for every coefficient, or a dict of them by coefficient or term.
        The others get weakly informative ones, which the summary prints.
    draws, chains
        So many draws are kept of each chain.
    seed
        The same one gives the same draws.
    method
        ``"sample"``, which needs the extra ``bayes``, or ``"laplace"`` for the normal
        approximation at the mode.
    link, offset, exposure, var_weights, freq_weights, missing, functions
        As in `glm`.
    **fit_options
        `scale` for a known dispersion; `maxiter` and `tol` of the search for the mode; `threads`
        and `progress` as in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> prior = gf.priors.Normal(1, 1)
    >>> fit = gf.bayesian("y ~ 1", {"y": [3]}, prior=prior, method="laplace", scale=1)
    >>> fit.params.round(6).tolist(), fit.bse.round(4).tolist()
    ([2.0], [0.7071])
    """
    vectors = given_vectors(offset, exposure, freq_weights, var_weights)
    sizes = options.whole_number("chains", chains, 1), options.whole_number("draws", draws, 4)
    method = options.one_of("method", method, ("sample", "laplace"))
    model = BayesianModel._read(
        formula,
        data,
        family,
        vectors,
        prior,
        method,
        *sizes,
        link=link,
        functions=functions,
        missing=missing,
    )
    if model.family._is_quasi:
        raise InputError(
            "a quasi family has no likelihood, and so no posterior. Use the negative binomial, the "
            "gamma or the Tweedie."
        )
    return model.fit(seed, **fit_options)


@dataclass(frozen=True, eq=False, repr=False)
class BayesianModel(FamilyModel):
    _fit_type = BayesianFit
    _prior: Any
    _method: str
    _chains: int
    _draws: int

    def fit(self, seed: int | None = None, **fit_options: Any) -> BayesianFit:
        """To the table as it is now."""
        options.known_options(fit_options, ("scale", "maxiter", "tol", "threads", "progress"))
        if isinstance(scale := fit_options.get("scale"), str) or (
            scale is not None and not self.family._has_dispersion
        ):
            raise InputError("scale is a known dispersion: a number, for a family that has one.")
        if self._method == "sample":
            _require_extra("arviz_stats", "nutpie")
        generator = np.random.default_rng(
            seed if seed is None else options.whole_number("seed", seed, 0)
        )
        chosen, data = read_options(self.family, **fit_options), self._data()
        prepared = data.prepared((), chosen.threads)
        count, size = len(prepared.encoding.column_names), (self._chains, self._draws)
        if count > _MOST_COEFFICIENTS or count * math.prod(size) > _MOST_VALUES:
            raise InputError(
                f"{math.prod(size):,} draws of {count:,} coefficients are beyond the limits, of "
                f"{_MOST_COEFFICIENTS:,} coefficients and {_MOST_VALUES:,} values in all."
            )
        total = self._chains * (self._draws + WARM_UP)
        with tracking("Sampling", "draws", chosen.progress, total):
            density, priors, starts = self._density(prepared, chosen)
            normal, doubled = heaviest_mode(
                density, starts, replace(chosen.settings, dispersion=1.0)
            )
            if self._method == "laplace":
                chains = of_approximation(normal, generator, *size)
            else:
                chains = sample(density, normal, generator, *size)
        posterior = _summarized(chains, density, priors)
        names = [*map(str, prepared.encoding.column_names), density.extra]
        notes = posterior_notes(posterior, normal, density, doubled, names)
        notes += heavy_tail_notes(density.rows, density.family, density.prior, names)
        parts = self._concluded(data, prepared, chosen, density, normal, posterior, notes)
        warn_of(parts.facts.notes)
        return BayesianFit(parts, self)

    def _density(
        self, prepared: Prepared, chosen: FitOptions
    ) -> tuple[Density, tuple[str, ...], list[Floats]]:
        """With the priors in words, and some starts."""
        rows, family, encoding = prepared.rows, self.family, prepared.encoding
        assert isinstance(rows, Rows)
        plain = None
        is_alpha = isinstance(family, NegativeBinomial) and family._shape_unknown
        if family._shape_unknown and not is_alpha:
            family = solve_shaped(rows, family, Settings(), None, encoding.constant).family
        if is_alpha:
            family = family._with(alpha=0.5)
        elif not np.isfinite(
            family._saturated_log_likelihood(rows.response[:1], np.ones(1), 1.0)
        ).all():
            raise family._without_distribution()
        if len(rows) > 20 * rows.n_columns:
            with suppress(InputError):
                plain = solve(rows, family, Settings(25), None, encoding.constant)
        if plain is None:
            prepared.refuse_bad_values()
        is_unknown = isinstance(chosen.scale, str)
        extra = "alpha" if is_alpha else "dispersion" if is_unknown else ""
        prior, words, null = read_priors(self._prior, rows, family, encoding, extra)
        refuse_improper(rows, family, prior, encoding.column_names)
        scale = 1.0 if isinstance(chosen.scale, str) else chosen.scale
        density, starts = Density(rows, family, prior, extra, scale), [null]
        if plain is not None and plain.converged and not plain.n_separated_rows:
            spread = plain.pearson / rows.totals.n_observations if is_unknown else 0.0
            last = [math.log(spread)] if spread > 0 else null[rows.n_columns :]
            likeliest = np.append(plain.coefficients, last)
            covariance = plain.basis.covariance_to_model(plain.inverse_information)
            starts = [drawn_to_prior(density, likeliest, covariance), likeliest, null]
        return density, words, starts

    def _concluded(
        self,
        data: DataInMemory,
        prepared: Prepared,
        chosen: FitOptions,
        density: Density,
        normal: Approximation,
        posterior: Posterior,
        notes: list[Note],
    ) -> Parts:
        width, last = density.width, float(posterior.draws[:, -1].mean())
        family = density.family._with(alpha=last) if posterior.extra == "alpha" else density.family
        means, matrix = (
            posterior.coefficients.mean(axis=0),
            np.atleast_2d(np.cov(posterior.coefficients.T)),
        )
        basis, nothing = Basis.of(width), NullSpace.empty(width)
        solution = Solution(means, basis, matrix, 0.0, 0.0, True, normal.history, nothing, nothing)
        shaped = ShapedSolution(with_totals(solution, density.rows, family)[0], family)
        estimates = Estimates(
            means, DenseCovariance(basis, matrix), nothing, nothing, None, posterior
        )
        if self.family._shape_unknown and posterior.extra != "alpha":
            notes.append(Note("var_power is the likeliest one without priors, taken as known."))
        parts = self._parts(
            data,
            prepared,
            shaped,
            replace(
                chosen, scale=last if posterior.extra == "dispersion" else density.known_dispersion
            ),
            Inferred(estimates, None, 0.0, []),
            notes,
            None,
            converged=not any(note.warning for note in notes),
            shape_estimated=False,
        )
        estimator = PosteriorEstimator(density, family, parts.facts.null_has_intercept)
        return replace(parts, estimator=estimator)


def _require_extra(*modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise ImportError(
            "this needs nutpie and ArviZ: pip install 'glmfast[bayes]'. Without them, "
            "method='laplace' gives an approximation."
        )


def _summarized(chains: Chains, density: Density, priors: tuple[str, ...]) -> Posterior:
    draws = chains.draws.copy()
    if density.extra:
        draws[..., -1] = np.exp(draws[..., -1])
    sampling = np.full((draws.shape[2], 3), np.nan)
    if chains.method != "laplace":
        from arviz_stats.base import array_stats

        each = np.moveaxis(draws, 2, 0)
        # R-hat needs two chains, which the halves of a single one can stand for.
        halves = (
            each
            if len(draws) > 1
            else each[..., : each.shape[2] // 2 * 2].reshape(len(each), 2, -1)
        )
        with np.errstate(all="ignore"):
            sizes = array_stats.ess(each), array_stats.ess(each, method="tail", prob=0.05)
            sampling = np.column_stack(
                [array_stats.rhat(halves), np.minimum(*sizes), array_stats.mcse(each)]
            )
    flat = draws.reshape(-1, draws.shape[2])
    return Posterior(
        flat, density.extra, len(draws), chains.method, chains.n_divergent, priors, sampling
    )
