"""What a fit rests on: its likelihood, its scores, and how to fit it again."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.random import Generator

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.inputs import Inputs, Term
from glmfast.errors import InputError, NotApplicable
from glmfast.families import Family
from glmfast.results.covariance import Covariance
from glmfast.results.random_effects import Component
from glmfast.results.refitting import Refitter
from glmfast.results.training import Training
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


class Trial(NamedTuple):
    """A model of other terms, as far as a search needs it."""

    coefficients: Mapping[Any, float]  # by name; none if they are no good as a start
    llf: float
    rank: int
    deviance: float


class Estimator:
    """This base has only the totals that it is given, as a loaded model does.

    With `totals`, the keys are the names of the cached properties below.
    """

    maximizes_likelihood = True
    is_restrained = False  # by smooths or bounds
    hides_levels = False  # whether its errors miss how absorbed effects vary
    likelihood_divisor = 1.0  # by which `llf` has been divided
    n_infinite = 0  # the parameters that went with rows that were left out
    solution: Solution
    settings: Settings

    def __init__(self, totals: Mapping[str, Any] | None = None) -> None:
        vars(self).update(totals or {})

    @cached_property
    def llf(self) -> float:
        raise without_rows("the likelihood")

    @cached_property
    def llnull(self) -> float:
        raise without_rows("the null model")

    @cached_property
    def null_deviance(self) -> float:
        raise without_rows("the null model")

    @cached_property
    def maxima(self) -> tuple[float, float] | None:
        """The log-likelihoods of the fit and of the null model, each at its own dispersion.

        None for a file that lacks them.
        """
        return None

    # The rest needs the training rows.

    @cached_property
    def likeliest_dispersion(self) -> float:
        """Where the fit's is only an estimate by moments, and otherwise NaN."""
        return math.nan

    def steady_llf(self) -> float:
        """At the dispersion that the deviance gives, where `llf` may have Pearson's."""
        return self.llf

    def log_likelihoods(self) -> Floats:
        """Of one observation of each row."""
        raise NotImplementedError

    def drawn_log_likelihoods(self, posterior: Any) -> Iterator[tuple[slice, Floats]]:
        """The same for some rows at a time, with a column for each of a posterior's draws."""
        raise NotImplementedError

    def influences(self) -> Iterator[Floats]:
        """For each regular coefficient, how far each row's observations together move it."""
        raise NotImplementedError

    def covariance_with(self, pulls: Floats, own: Covariance) -> Covariance:
        """Of the coefficients, whose `own` is known, and of Σ pull · parameter over those that
        are not among them. With absorbed effects, there is a pull for each row."""
        raise NotImplementedError

    def with_covariance(
        self, training: Training, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> Any:
        """The parts of the same fit with another covariance."""
        raise NotImplementedError

    def refitter(self, for_score: bool = False) -> Refitter:
        raise NotImplementedError

    def solve_alike(self, rows: Rows, family: Family, guess: Floats) -> ShapedSolution:
        """Of the fit's columns and perhaps further ones, with its penalty and its bounds."""
        raise NotImplementedError

    def variance_limits(self, components: Sequence[Component], critical: float) -> Iterator[Floats]:
        """For each, where the root of its likelihood-ratio statistic reaches the critical value."""
        raise NotImplementedError

    def redrawn(self, generator: Generator, eta: Floats) -> Floats:
        """The fitted predictors with new random effects, if there are any."""
        return eta

    def replicates(
        self, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        """The regular coefficients for each row of either matrix; NaN where there are none."""
        raise NotImplementedError

    def trial(self, inputs: Sequence[Inputs], near: Trial | None) -> Trial | None:
        """On other designs of the same rows, without warnings. None unless it converges."""
        raise NotImplementedError

    def fit_formulas(self, specifications: Sequence[Specification]) -> Any:
        """The whole fit of other formulas, with the same options."""
        raise NotImplementedError

    def fit_columns(self, terms: Sequence[Term]) -> Any:
        """The same for some columns of a matrix."""
        raise InputError("this model was not fitted from a formula, so its terms cannot change.")


def without_rows(purpose: str) -> InputError:
    return NotApplicable(
        f"a loaded model has no training rows, and those are needed for {purpose}. "
        "Fit the model again on the data."
    )
