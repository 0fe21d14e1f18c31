"""The rows of a fit as diagnostics see them. A row stands for `counts` equal observations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.inputs import Term
from glmfast.errors import InputError, known_name
from glmfast.results.fit import Fit, require_fit
from glmfast.results.sandwich import FULL_LEVERAGE, per_observation
from glmfast.solver.passes import row_terms


class Cases:
    """Computes each quantity once for one call, so that nothing stays on the fit."""

    def __init__(self, fit: Fit, purpose: str) -> None:
        require_fit(fit, purpose)
        self.fit, self.purpose, self.family = fit, purpose, fit.family
        self.training = fit._trained_in_memory(purpose)
        self.rows, self.solution = self.training.rows, self.training.solution
        self.eta = self.training.linear_predictor()

    @cached_property
    def mu(self) -> Floats:
        return self.family.link.inverse(self.eta)

    @cached_property
    def counts(self) -> Floats:
        return self.rows.observation_counts

    @cached_property
    def information(self) -> Floats:
        """The working weights, frequencies included."""
        return row_terms(self.rows, self.family, self.eta, "information")[0]

    @cached_property
    def leverage(self) -> Floats:
        design = self.solution.basis.apply(self.rows.design)
        leverage = design.quadratic_forms(self.solution.inverse_information)
        leverage *= self.information
        leverage = per_observation(self.rows, leverage)
        leverage[leverage >= FULL_LEVERAGE] = 1.0
        return leverage

    @cached_property
    def slack(self) -> Floats:
        """1 − leverage, and NaN where a row fits itself exactly."""
        return np.where(self.leverage < 1, 1 - self.leverage, np.nan)

    @cached_property
    def deviance(self) -> Floats:
        return self.residuals("deviance")

    @cached_property
    def pearson(self) -> Floats:
        return self.residuals("pearson")

    @cached_property
    def deleted_sigma(self) -> Floats:
        """The root of the mean deviance once an observation is left out."""
        if self.fit.df_resid <= 1:
            return np.full(len(self.rows), np.nan)
        rest = np.maximum(self.fit.deviance - self.deviance**2 / self.slack, 0)
        return np.sqrt(rest / (self.fit.df_resid - 1))

    def residuals(self, kind: str) -> Floats:
        return self.training.residuals(kind, self.eta)

    def standardized(self, residuals: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return residuals / np.sqrt(self.fit.scale * self.slack)

    def studentized(self) -> Floats:
        """Williams' approximation to the change in deviance from leaving an observation out."""
        squares = self.deviance**2 + self.leverage * self.pearson**2 / self.slack
        sigma = self.deleted_sigma if self.fit._facts.scale_estimated else self.fit.scale**0.5
        with np.errstate(all="ignore"):
            return np.copysign(np.sqrt(squares), self.deviance) / sigma

    def cooks_distance(self) -> Floats:
        with np.errstate(all="ignore"):
            ratio = self.leverage / self.slack / self.solution.rank
            return self.standardized(self.pearson) ** 2 * ratio

    def mean(self, values: NDArray[Any]) -> float:
        return float(np.average(np.where(self.counts > 0, values, 0), weights=self.counts))

    @cached_property
    def index(self) -> Any:
        return self.training.labels.kept_index()

    @cached_property
    def terms(self) -> dict[str, Term]:
        """All but the intercept."""
        return {str(term.name): term for term in self.fit._encoding.terms if term.factors}

    def term(self, name: str) -> Term:
        return self.terms[known_name("term", name, self.terms)]

    def component(self, term: Term) -> Floats:
        """A term's centred share of the linear predictor."""
        columns = np.array(term.columns)
        values = self.rows.design.select(columns).times(self.solution.coefficients[columns])
        return values - self.mean(values)

    @cached_property
    def is_proportion(self) -> bool:
        return self.family.name in ("binomial", "quasibinomial")

    @cached_property
    def is_binary(self) -> bool:
        y = self.rows.response
        return self.is_proportion and bool(np.all((y == 0) | (y == 1) | (self.counts == 0)))

    @cached_property
    def is_count(self) -> bool:
        """Whether the response is a count whose distribution the family gives."""
        if self.family.name not in ("poisson", "negative_binomial"):
            return False
        plain = (self.rows.variance_weights == 1) & (self.rows.response % 1 == 0)
        return bool(np.all(plain | (self.counts == 0)))

    def require(self, suits: bool, needs: str, instead: str) -> None:
        if not suits:
            raise InputError(
                f"{self.purpose} needs {needs}, so it does not suit this {self.family._title} "
                f"fit. Use {instead}."
            )

    def require_maximum_likelihood(self) -> None:
        regular = self.fit.converged and not self.solution.n_separated_rows
        self.require(
            regular and not self.fit._facts.firth,
            "converged, finite estimates without Firth's correction",
            "gf.check or gf.residuals",
        )
