"""The rows of a fit as diagnostics see them. A row stands for `counts` equal observations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast._types import Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.inputs import Term
from glmfast.design.matrix import Design
from glmfast.errors import InputError, known_name
from glmfast.families import Family
from glmfast.families.variances import PowerVariance
from glmfast.results.fit import Fit, require_fit
from glmfast.results.sandwich import FULL_LEVERAGE, per_observation
from glmfast.solver.passes import row_terms

# Words of the notes that record a decision, and give no cause for doubt.
_HARMLESS = ("had a missing value", "with a weight of zero", "QR factorisation", "alpha is 0")


class Cases:
    """Computes each quantity once for one call, so that nothing stays on the fit.

    With `informative`, only the rows that can speak against the model are seen: those that have a
    weight and are not separated.
    """

    def __init__(self, fit: Fit, purpose: str, informative: bool = False) -> None:
        require_fit(fit, purpose)
        self.fit, self.purpose, self.family = fit, purpose, fit.family
        self.training = fit._trained_in_memory(purpose)
        self.solution, self.eta = self.training.solution, self.training.linear_predictor()
        facts, rows = fit._facts, self.training.rows
        self.scale_estimated, self.shape_estimated = facts.scale_estimated, facts.shape_estimated
        self.firth, self.response_name = facts.firth, facts.response_name
        self.is_aliased: Mask = fit._estimates.is_aliased
        self.is_regular: Mask = fit._estimates.is_regular
        self.column_names = list(fit._encoding.column_names)

        self.df_resid = fit.df_resid
        self._chosen: Indices | slice = slice(None)
        self._holds_separated = bool(self.solution.n_separated_rows) and not informative
        if self.solution.n_separated_rows or (informative and fit.nobs < len(rows)):
            kept = (rows.prior_weights > 0) & ~self.solution.separated.seen_by(rows.design)
            self.df_resid = rows.take(np.flatnonzero(kept)).totals.n_observations - self.rank
            if informative:
                self._chosen = np.flatnonzero(kept)
                self.training = replace(self.training, rows=rows.take(self._chosen))
                self.eta = self.eta[self._chosen]
        self.rows = self.training.rows

    @property
    def rank(self) -> int:
        """How many coefficients the rows that are not separated have to settle."""
        return self.solution.basis.rank

    @property
    def start(self) -> Floats:
        """Coefficients that fit the informative rows, without the large values of a separation."""
        return self.solution.separated.fold(self.solution.coefficients)

    @property
    def warnings(self) -> list[str]:
        """What the fit warned of."""
        quiet = [note.text for note in self.training.inputs.notes if note.warning is None]
        quiet += _HARMLESS
        return [text for text in self.fit.notes if not any(words in text for words in quiet)]

    @property
    def power(self) -> float | None:
        """The p of a variance φμ^p; None for any other variance."""
        variance = self.family._variance
        return variance.shape if isinstance(variance, PowerVariance) else None

    @property
    def has_dispersion(self) -> bool:
        return self.family._has_dispersion

    def tails(
        self,
        y: Floats,
        mu: Floats,
        weights: Floats,
        dispersion: float,
        family: Family | None = None,
    ) -> tuple[Floats, Floats]:
        """P(Y ≤ y) and P(Y > y), in the fit's family or in another."""
        return (family or self.family)._tails(y, mu, weights, dispersion)

    def peaks(self, y: Floats, weights: Floats, family: Family | None = None) -> Floats:
        """The log probability of each count where it is its own mean."""
        return (family or self.family)._saturated_log_likelihood(y, weights, 1.0)

    def unit_deviances(self, y: Floats, mu: Floats) -> Floats:
        return self.family._terms_by_mean(y, mu)[3]

    def by_row(self, values: Floats) -> Any:
        return self.fit._by_row(values)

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
    def scores(self) -> Floats:
        return row_terms(self.rows, self.family, self.eta, "score")[0]

    @cached_property
    def design(self) -> Design:
        """In the solver's basis, to which the inverse information belongs."""
        return self.solution.basis.apply(self.rows.design)

    @cached_property
    def leverage(self) -> Floats:
        leverage = self.design.quadratic_forms(self.solution.inverse_information)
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
        if self.df_resid <= 1:
            return np.full(len(self.rows), np.nan)
        rest = np.maximum(self.fit.deviance - self.deviance**2 / self.slack, 0)
        return np.sqrt(rest / (self.df_resid - 1))

    def residuals(self, kind: str) -> Floats:
        return self.training.residuals(kind, self.eta)

    def standardized(self, residuals: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return residuals / np.sqrt(self.fit.scale * self.slack)

    def studentized(self) -> Floats:
        """Williams' approximation to the change in deviance from leaving an observation out."""
        squares = self.deviance**2 + self.leverage * self.pearson**2 / self.slack
        sigma = self.deleted_sigma if self.scale_estimated else self.fit.scale**0.5
        with np.errstate(all="ignore"):
            return np.copysign(np.sqrt(squares), self.deviance) / sigma

    def cooks_distance(self) -> Floats:
        with np.errstate(all="ignore"):
            ratio = self.leverage / self.slack / self.solution.rank
            return self.standardized(self.pearson) ** 2 * ratio

    def absorbed(self, column: Floats) -> Floats:
        """The part of a column that the model's own explain, under the working weights."""
        sums = self.design.transposed_times(self.information * column)
        return self.design.times(self.solution.inverse_information @ sums)

    def total(self, values: NDArray[Any]) -> float:
        return float(np.sum(self.counts * values))

    def mean(self, values: NDArray[Any]) -> float:
        return float(np.average(np.where(self.counts > 0, values, 0), weights=self.counts))

    @cached_property
    def index(self) -> Any:
        return self.training.labels.kept_index()[self._chosen]

    @cached_property
    def terms(self) -> dict[str, Term]:
        """All but the intercept."""
        return {str(term.name): term for term in self.fit._encoding.terms if term.factors}

    @property
    def has_intercept(self) -> bool:
        return len(self.terms) < len(self.fit._encoding.terms)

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
    def has_whole_trials(self) -> bool:
        trials = self.rows.variance_weights
        counts = (trials, trials * self.rows.response)
        return all(np.allclose(count, np.rint(count), rtol=0, atol=1e-6) for count in counts)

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
        self.require(
            self.fit.converged and len(self.rows) > 0 and not (self._holds_separated or self.firth),
            "converged, finite estimates without Firth's correction",
            "gf.check or gf.residuals",
        )
