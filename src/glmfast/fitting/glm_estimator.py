"""What a GLM's fit rests on: its likelihood, or with Firth's correction its adjusted score."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.inputs import Inputs, Term
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.fitting import null_model
from glmfast.fitting.data import Conclude
from glmfast.fitting.likelihood import FamilyLikelihood
from glmfast.fitting.options import FitOptions, with_covariance
from glmfast.fitting.preparation import refuse_empty_response
from glmfast.fitting.refits import FirthRefitter, GLMRefitter
from glmfast.fitting.sandwich import Scores
from glmfast.results.estimator import Estimator, Trial
from glmfast.results.facts import Facts
from glmfast.results.refitting import Refitter
from glmfast.results.training import Training
from glmfast.solver.batch import Batch, BatchSolution, solve_batch
from glmfast.solver.dispersion import best_dispersion
from glmfast.solver.firth import solve_firth
from glmfast.solver.passes import leverages, row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.shape import solve_shaped
from glmfast.solver.solve import ShapedSolution
from glmfast.solver.stream import AnyRows

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


def solve_model(
    rows: AnyRows,
    family: Family,
    chosen: FitOptions,
    start: Floats | None,
    response_name: str = "",
    constant: int | None = None,
) -> ShapedSolution:
    if chosen.firth:
        return ShapedSolution(solve_firth(rows, family, chosen.settings, start), family)
    refuse_empty_response(rows, family, response_name)
    return solve_shaped(rows, family, chosen.settings, start, constant)


def glm_scores(shaped: ShapedSolution, with_leverages: bool, observed: bool, rows: Rows) -> Scores:
    solution, family = shaped.solution, shaped.family
    design, eta = solution.basis.apply(rows.design), rows.linear_predictor(solution.coefficients)
    scores = Scores(design, row_terms(rows, family, eta, "score")[0][np.newaxis])
    if with_leverages:
        found = leverages(rows.with_design(design), family, eta, solution.inverse_information)
        scores = scores._replace(leverages=found)
    if observed:
        (information,) = row_terms(rows, family, eta, "information", observed=True)
        scores = scores._replace(information=information)
    return scores


class GLMEstimator(Estimator):
    """In refits that hold coefficients, an estimated `alpha` or `var_power` stays as it is."""

    def __init__(
        self,
        training: Training,
        shaped: ShapedSolution,
        chosen: FitOptions,
        facts: Facts,
        model: Any,
        conclude: Conclude,
    ) -> None:
        self._conclude = conclude
        self._training, self._shaped, self._chosen = training, shaped, chosen
        self._facts, self._model, self._rows = facts, model, training.scanned[0]
        self.solution, self.settings = shaped.solution, chosen.settings
        self.maximizes_likelihood = not chosen.firth

    def gather_totals(self, null_level: Callable[[], Floats | None] | None) -> None:
        """In one more scan of a stream, so that the summary needs no source that may be gone."""
        self._likelihood.defer(self.solution.deviance)
        level, intercept = null_level() if null_level else None, self._facts.null_has_intercept
        family = self._shaped.family
        self.null_deviance = null_model.null_deviance(self._rows, family, intercept, level)
        self.llf = self._likelihood.of_fit(self.solution.deviance)

    @cached_property
    def llf(self) -> float:
        return self._likelihood.of_fit(self.solution.deviance)

    @cached_property
    def null_deviance(self) -> float:
        intercept = self._facts.null_has_intercept
        return null_model.null_deviance(self._rows, self._shaped.family, intercept)

    @cached_property
    def llnull(self) -> float:
        if not self._facts.shape_estimated:
            return self._likelihood.of_null(self.null_deviance)
        null = self._null_with_own_shape
        return math.nan if null is None else self._llf_of(null, self._chosen.scale)

    @cached_property
    def maxima(self) -> tuple[float, float]:
        facts, family = self._facts, self._shaped.family
        if not facts.shape_estimated:
            null = self._likelihood.maximized(self.null_deviance, facts.scale_estimated)
            return self.steady_llf(), null
        own = self.steady_llf()
        if family._has_dispersion:
            own = best_dispersion(self._rows, family, facts.deviance)[1]
        shaped = self._null_with_own_shape
        return own, math.nan if shaped is None else shaped.log_likelihood

    @cached_property
    def likelihood_divisor(self) -> float:  # type: ignore[override]
        """As in statsmodels, a count's log-likelihood is divided by any dispersion."""
        if self._shaped.family._has_dispersion:
            return 1.0
        return self._likelihood.dispersion(self.solution.deviance, null=False)

    @cached_property
    def likeliest_dispersion(self) -> float:
        rows, family, deviance = self._rows, self._shaped.family, self.solution.deviance
        if not (family._has_dispersion and self._facts.scale_estimated) or family._is_quasi:
            return math.nan
        if 1 < family._variance.shape <= 2 and isinstance(rows, Rows):
            with suppress(InputError):  # of an exact fit
                return best_dispersion(rows, family, deviance)[0]
        # For the other densities, this is the peak.
        is_peak = family._variance.shape in (0, 3)
        return deviance / rows.totals.n_observations if is_peak else math.nan

    def steady_llf(self) -> float:
        return self._likelihood.maximized(self.solution.deviance, self._facts.scale_estimated)

    def log_likelihoods(self) -> Floats:
        rows, family = self._training.rows, self._shaped.family
        dispersion = self._facts.scale if family._has_dispersion else 1.0
        if family._has_dispersion and self._facts.scale_estimated:
            # Pearson's is off the likelihood's peak, by more in one model than in another.
            dispersion = self.likeliest_dispersion
        eta, used = rows.linear_predictor(self.solution.coefficients), rows.prior_weights > 0
        deviances = rows.per_observation(row_terms(rows, family, eta, "deviance")[0])
        weights = np.where(used, rows.variance_weights, 1.0)
        peaks = family._saturated_log_likelihood(rows.response, weights, dispersion)
        return np.where(used, peaks - deviances / (2 * dispersion), 0.0)

    def influences(self) -> Iterator[Floats]:
        design, (scores,), *_ = glm_scores(self._shaped, False, False, self._training.rows)
        directions = self.solution.basis.to_model(self.solution.inverse_information)
        estimable = self.solution.aliased.other_columns
        return (design.times(direction) * scores for direction in directions[estimable])

    def with_covariance(
        self, training: Training, cov_type: str, cov_kwds: Mapping[str, Any] | None
    ) -> Any:
        parts = self._conclude(
            with_covariance(self._chosen, self._model.family, cov_type, cov_kwds)
        )
        # Those of a stream would take further scans.
        known = {name: vars(self)[name] for name in ("llf", "null_deviance") if name in vars(self)}
        vars(parts.estimator).update(known)
        return parts

    def refitter(self, for_score: bool = False) -> Refitter:
        family = self._shaped.family
        if self._chosen.firth and (for_score or not family._canonical):
            raise InputError(
                "a Firth fit has no score test, and has a penalised likelihood only under the "
                f"canonical link. Use {'the default' if family._canonical else 'Wald'} method."
            )
        kind = FirthRefitter if self._chosen.firth else GLMRefitter
        return kind(self._rows, family, self.solution, self.settings, for_score)

    def solve_alike(self, rows: Rows, family: Family, guess: Floats) -> ShapedSolution:
        return solve_shaped(rows, family, self.settings, guess)

    def replicates(
        self, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        estimable = self.solution.aliased.other_columns
        rows = self._training.rows.select(estimable)
        rows = rows.using_threads(threads or rows.design.threads)
        start, family = self.solution.coefficients[estimable], self._model.family
        if counts is None:
            assert responses is not None
            size, response = len(responses), responses
            weights, observations = rows.weights, rows.observation_counts
        else:
            size, response = len(counts), rows.response
            weights, observations = counts * rows.variance_weights, counts
        everywhere = np.zeros(size, np.int64), np.full(size, len(rows))
        batch = Batch(rows.design, *everywhere, response, weights, rows.offset, observations)
        solution = BatchSolution.unsettled(size, len(start))
        if not self._chosen.firth:
            solution = solve_batch(batch, family, self.settings, start)
        for k in np.flatnonzero(~solution.settled).tolist():
            alone = (
                replace(rows, response=response[k]) if counts is None else rows.counted(counts[k])
            )
            solution.coefficients[k] = self._regular_coefficients(alone, start)
        return solution.coefficients

    def trial(self, inputs: Sequence[Inputs], near: Trial | None) -> Trial | None:
        names, start = inputs[0].encoding.column_names, None
        if near is not None and near.coefficients:
            start = np.array([near.coefficients.get(name, 0.0) for name in names])
        rows = self._training.as_given.rows.with_design(inputs[0].design)
        try:
            shaped = self._solve_terms(rows, inputs[0], start)
        except InputError:
            return None
        # Pearson's dispersion is far from the likelihood's peak on heavy tails, where a small
        # change in it would outweigh a term. A count's is the same for all models.
        free = self._facts.scale_estimated and shaped.family._has_dispersion
        solution, llf = shaped.solution, self._llf_of(shaped, "dev" if free else self._facts.scale)
        if not (solution.converged and math.isfinite(llf)):
            return None
        known = (
            {} if len(solution.separated) else dict(zip(names, solution.coefficients, strict=True))
        )
        return Trial(known, llf, solution.rank, solution.deviance)

    def fit_formulas(self, specifications: Sequence[Specification]) -> Any:
        return self._model._with_specification(specifications[0]).fit(**self._chosen.given)

    def fit_columns(self, terms: Sequence[Term]) -> Any:
        return self._model._with_terms(terms).fit(**self._chosen.given)

    @cached_property
    def _likelihood(self) -> FamilyLikelihood:
        facts = self._facts
        return FamilyLikelihood(self._rows, self._shaped.family, facts.convention, facts.scale)

    @cached_property
    def _null_with_own_shape(self) -> ShapedSolution | None:
        intercept = self._facts.null_has_intercept
        return null_model.null_with_own_shape(self._rows, self._shaped.family, intercept)

    def _solve(self, rows: Rows, start: Floats | None) -> ShapedSolution:
        return solve_model(rows, self._model.family, self._chosen, start)

    def _solve_terms(self, rows: Rows, inputs: Inputs, start: Floats | None) -> ShapedSolution:
        """Of a design with other terms."""
        return self._solve(rows, start)

    def _one_by_one(
        self, rows: Rows, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        """`replicates`, for a model that cannot be fitted in a batch."""
        estimable = self.solution.aliased.other_columns
        rows, start = (
            rows.select(estimable).using_threads(threads or rows.design.threads),
            self.solution.coefficients[estimable],
        )
        resamples: Iterator[Rows]
        if counts is not None:
            resamples = map(rows.counted, counts)
        else:
            assert responses is not None
            resamples = (replace(rows, response=own) for own in responses)
        return np.array([self._regular_coefficients(own, start) + 0 * start for own in resamples])

    def _llf_of(self, other: ShapedSolution, scale: float | str) -> float:
        """Of another model of these rows."""
        solution, facts = other.solution, self._facts
        dispersion = solution.dispersion(scale, facts.n_observations - solution.rank)
        likelihood = FamilyLikelihood(self._rows, other.family, facts.convention, dispersion)
        return likelihood.of_fit(solution.deviance)

    def _regular_coefficients(self, rows: Rows, start: Floats) -> Floats | float:
        try:
            solution = self._solve(rows, start).solution
        except InputError:
            return math.nan
        regular = solution.converged and not len(solution.aliased) and not solution.n_separated_rows
        return solution.coefficients if regular else math.nan
