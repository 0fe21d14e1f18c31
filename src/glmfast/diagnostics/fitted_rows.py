"""The rows of any fit as diagnostics see them. A row stands for `counts` equal observations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.inputs import Term
from glmfast.errors import InputError, known_name
from glmfast.results.abilities import Trait
from glmfast.results.cells import term_named
from glmfast.results.dispersions import warn_of_dispersion
from glmfast.results.fit import Fit, parts_of
from glmfast.solver.passes import row_terms

_PROPORTIONS = ("binomial", "quasibinomial")


class FittedRows:
    """Computes each quantity once for one call, so that nothing stays on the fit.

    `purpose` is the function that was called, as the table of abilities names it.
    """

    def __init__(self, fit: Fit, purpose: str) -> None:
        self.fit, self.purpose, self.parts = fit, purpose, parts_of(fit, purpose)
        self.training, self.distribution = self.parts.in_memory(purpose), self.parts.distribution
        self.rows, self.predictors = self.training.rows, self.parts.fitted_predictors(self.training)
        self._chosen: Indices | slice = slice(None)

    @cached_property
    def mu(self) -> Floats:
        """With a row for each class, if there are classes."""
        return self.distribution.mean(self.predictors)

    @cached_property
    def eta(self) -> Floats:
        """The mean on the scale of its link."""
        if len(self.predictors) == 1:
            return self.predictors[0]
        with np.errstate(all="ignore"):
            return self.distribution.link(self.mu)

    @cached_property
    def counts(self) -> Floats:
        return self.rows.observation_counts

    @cached_property
    def index(self) -> Any:
        return self.training.labels.kept_index()[self._chosen]

    def of_rows(self, values: Any) -> Any:
        """From a value for each training row."""
        return values[self._chosen]

    def residuals(self, kind: str) -> Floats:
        return self.distribution.residuals(kind, self.rows, self.predictors)

    @cached_property
    def deviance(self) -> Floats:
        return self.residuals("deviance")

    @cached_property
    def pearson(self) -> Floats:
        return self.residuals("pearson")

    @cached_property
    def information(self) -> Floats:
        """The working weights of a family, frequencies included."""
        return row_terms(self.rows, self.parts.family.family, self.eta, "information")[0]

    def standardized(self, residuals: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return residuals / np.sqrt(self.fit.scale)

    def quantile_residuals(self, seed: int | None) -> Floats:
        needs = "rows without var_weights"
        if self.parts.has(Trait.FAMILY):
            needs = (
                "a family with a known distribution, and whole counts without variance weights "
                "where it is discrete, for quantile residuals"
            )
        instead = "kind='standardized_deviance'" if self.has_leverage else "kind='deviance'"
        self.require(self.has_tails, needs, instead)
        if not self.has_leverage and not self.distribution.is_discrete:
            self.require(self.fit.scale > 0, "residual degrees of freedom", "a larger penalty")
        warn_of_dispersion(self.parts)
        seed = None if seed is None else options.whole_number("seed", seed, 0)
        shares = np.random.default_rng(seed).random(len(self.rows))
        residuals = self.distribution.quantile_residuals(self.rows, self.predictors, shares)
        return np.where(self.counts > 0, residuals, np.nan)

    def total(self, values: NDArray[Any]) -> float:
        return float(np.sum(self.counts * values))

    def mean(self, values: NDArray[Any]) -> float:
        return float(np.average(np.where(self.counts > 0, values, 0), weights=self.counts))

    @cached_property
    def terms(self) -> dict[str, Term]:
        """All but the intercept."""
        return {str(term.name): term for term in self.parts.terms if term.factors}

    def term(self, name: str) -> Term:
        return self.terms[known_name("term", term_named(self.parts, name).name, self.terms)]

    def component(self, term: Term) -> Floats:
        """A term's centred share of the linear predictor."""
        columns = np.array(term.columns)
        values = self.rows.design.select(columns).times(self.parts.estimates.coefficients[columns])
        return values - self.mean(values)

    @property
    def has_leverage(self) -> bool:
        return self.parts.kind.answers("gf.influence")

    @cached_property
    def is_proportion(self) -> bool:
        return self.parts.has(Trait.FAMILY) and self.distribution.name in _PROPORTIONS

    @cached_property
    def is_binary(self) -> bool:
        y = self.rows.response
        return self.is_proportion and bool(np.all((y == 0) | (y == 1) | (self.counts == 0)))

    @cached_property
    def is_coarse(self) -> bool:
        """Whether many responses lie at an end of their range, so that residuals form bands."""
        y = self.rows.response
        if not self.parts.has(Trait.MEAN) or self.distribution.name == "gaussian":
            return False
        return self.mean((y == 0) | ((y == 1) & self.is_proportion)) > 0.1

    @cached_property
    def is_count(self) -> bool:
        return self.distribution.is_count(self.rows)

    @cached_property
    def has_tails(self) -> bool:
        return self.distribution.has_tails(self.rows)

    def require(self, suits: bool, needs: str, instead: str) -> None:
        if not suits:
            raise InputError(
                f"{self.purpose} needs {needs}, so it does not suit this {self.distribution.title} "
                f"fit. Use {instead}."
            )
