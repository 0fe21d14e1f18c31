"""What the distributions of `distributional` share. The predictors are link(μ) and a logarithm."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.distributions.base import MeanSums, Quantity
from glmfast.distributions.joint import JointDistribution, UnboundedLikelihood
from glmfast.errors import BoundaryWarning, Note, listing
from glmfast.families import Family, Gaussian, Poisson, links
from glmfast.records.checks import TEXT, Section
from glmfast.solver.joint_problem import JointObjective
from glmfast.solver.joint_solve import rough_fit
from glmfast.solver.rows import Rows

PROPORTION_LINKS = ("logit", "probit", "cloglog", "loglog", "cauchit")


class Dispersed(JointDistribution):
    prefixes, form_schema = ("", "dispersion_"), Section(family=TEXT, link=TEXT)
    has_dispersion_formula = True

    # What each supplies, with `terms`, `variance`, `tails_around` and `draw_one`.
    link_names: ClassVar[tuple[str, ...]]  # the default first
    parameter: ClassVar[str]  # whose logarithm the second predictor is
    meaning: ClassVar[str]  # of that, for the summary
    limits: ClassVar[str] = ""  # what the distribution becomes where that runs off

    def mean_family(self) -> Family:
        """Whose fit is a start for the mean."""
        raise NotImplementedError

    def first_dispersions(self, rows: Rows, mu: Floats) -> list[float]:
        """Starts for the second predictor, from the residuals."""
        raise NotImplementedError

    def __init__(self, link: str) -> None:
        self.link = links._resolve(link)

    @property
    def form(self) -> dict[str, Any]:
        return {"family": self.name, "link": self.link.name}

    def described(self) -> list[tuple[str, str]]:
        second = ("Second predictor", f"log {self.parameter}")
        return [("Family", self.title), ("Link", self.link.name), second]

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        rows = objective.rows
        y, weights = rows.response, rows.prior_weights
        means = rough_fit(objective, 0, self.mean_family(), y, weights)
        with np.errstate(all="ignore"):
            mu = self.link.inverse(objective.of_predictor(0).linear_predictor(means))
            levels = self.first_dispersions(
                rows, np.where(weights > 0, mu, rows.totals.mean_response)
            )
        for level in filter(np.isfinite, levels):
            yield np.r_[means, rough_fit(objective, 1, Gaussian(), np.full(len(y), level), weights)]

    def explain_limits(self, running: list[str], eta: Floats) -> tuple[list[str], list[Note]]:
        own = [name for name in running if name.startswith(self.prefixes[1])]
        if not own or not self.limits:
            return running, []
        text = (
            f"The dispersion runs to the end of its range, in some rows or in all, so "
            f"there is no finite estimate for {listing(list(map(repr, own)))}. {self.limits} The "
            "predictions hold."
        )
        return [name for name in running if name not in own], [Note(text, BoundaryWarning)]

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        positive = Quantity(links.Log())
        return {
            "mean": Quantity(self.link),
            "linear": Quantity(links.Identity()),
            "dispersion": positive,
            "variance": positive,
        }

    def predict(self, which: str, eta: Floats) -> Floats:
        if which == "linear":
            return eta[0]
        with np.errstate(all="ignore"):
            if which == "variance":
                return self.variance(eta)
            return self.link.inverse(eta[0]) if which == "mean" else np.exp(eta[1])

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        jacobian = np.array([[weights * self.link.inverse_deriv(eta[0]), np.zeros(len(weights))]])
        return MeanSums(np.sum(weights * self.mean(eta), keepdims=True), jacobian, np.empty((1, 0)))

    def best_predictors(self, rows: Rows, eta: Floats) -> Floats:
        """Of the mean, for each row alone at its own dispersion."""
        return self.link(rows.response)

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        best = np.array([self.best_predictors(rows, eta), eta[1]])
        gaps = np.maximum(self.log_likelihoods(rows, best) - self.log_likelihoods(rows, eta), 0)
        return np.copysign(2 * gaps, self.mean(best) - self.mean(eta))


class DispersedCounts(Dispersed):
    link_names = ("log",)

    def mean_family(self) -> Family:
        return Poisson()

    def allows(self, response: Floats) -> Mask:
        return (response >= 0) & (response % 1 == 0)

    def best_predictors(self, rows: Rows, eta: Floats) -> Floats:
        return np.log(np.maximum(rows.response, 1e-100))

    def is_count(self, rows: Rows) -> bool:
        return self.has_tails(rows)

    def chance_of(self, count: int, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(self.terms(np.full(eta.shape[1], 1.0 * count), eta, False).log_likelihood)


def refuse_exact_fit(y: Floats, is_exact: Mask) -> None:
    if is_exact.any():
        raise UnboundedLikelihood(
            "some responses are fitted exactly, so their precision grows without "
            "bound, as when a level in the dispersion formula has one row or one value. Merge that "
            "level with another, or use fewer terms.",
            y[is_exact][0],
        )
