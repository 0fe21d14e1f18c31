"""What a mixed model's fit rests on: its marginal likelihood."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.inputs import Inputs
from glmfast.errors import InputError
from glmfast.fitting import null_model
from glmfast.fitting.likelihood import FamilyLikelihood
from glmfast.fitting.options import FitOptions
from glmfast.fitting.refits import GLMRefitter
from glmfast.fitting.restraints import restraints_of
from glmfast.results.covariance import Covariance, DenseCovariance
from glmfast.results.estimator import Estimator, Trial
from glmfast.results.facts import Facts
from glmfast.results.random_effects import Component
from glmfast.results.refitting import Refit, Refitter
from glmfast.results.smooth_terms import curves_of, n_integrated
from glmfast.results.training import Training
from glmfast.solver.basis import Basis
from glmfast.solver.mixed.profiles import VarianceProfiles
from glmfast.solver.mixed.solve import Integration, MixedProblem, MixedSolution
from glmfast.solver.mixed.structure import times_small
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.smoothing.penalty import Roughness
from glmfast.solver.solve import ShapedSolution
from glmfast.solver.stream import AnyRows

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification


class Solved(NamedTuple):
    problem: MixedProblem
    integration: Integration
    roughness: Roughness
    found: MixedSolution  # with the effects of the formula's own columns
    transforms: Sequence[Floats]  # from the solver's effects to those


class MixedEstimator(Estimator):
    """Models with other fixed terms are fitted by maximum likelihood, since their restricted
    likelihoods are of different data. The null model has no random effects."""

    def __init__(
        self, given: Training, solved: Solved, chosen: FitOptions, facts: Facts, model: Any
    ) -> None:
        self._given, self._solved, self._chosen = given, solved, chosen
        self._facts, self._model, self._shaped = facts, model, solved.found.shaped
        self.solution, self.settings = self._shaped.solution, chosen.settings
        self.llf = self._shaped.log_likelihood

    @cached_property
    def null_deviance(self) -> float:
        return null_model.null_deviance(
            self._given.rows, self._shaped.family, self._facts.null_has_intercept
        )

    @cached_property
    def llnull(self) -> float:
        rows, family, facts = self._given.rows, self._shaped.family, self._facts
        if facts.shape_estimated:
            null = null_model.null_with_own_shape(rows, family, facts.null_has_intercept)
            return math.nan if null is None else null.log_likelihood
        likelihood = FamilyLikelihood(rows, family, "statsmodels", facts.scale)
        if facts.scale_estimated:
            return likelihood.maximized(self.null_deviance, True)
        return likelihood.of_null(self.null_deviance)

    @cached_property
    def maxima(self) -> tuple[float, float]:
        return self._unrestricted.log_likelihood, self.llnull

    def covariance_with(self, pulls: Floats, own: Covariance) -> Covariance:
        """The pulls are on the entries of each grouping's covariance, one matrix after another."""
        assert isinstance(own, DenseCovariance)
        found, width = self._solved.found, len(own.working)
        slopes = np.hstack(
            [factor.slopes.reshape(len(factor.slopes), -1) for factor in found.factors]
        )
        rows = np.vstack([np.eye(width, len(slopes)), slopes @ pulls])
        return DenseCovariance(
            Basis.stacked([own.basis, Basis.of(1)]), rows @ found.covariance @ rows.T
        )

    def refitter(self, for_score: bool = False) -> Refitter:
        return _MixedRefitter(
            self._given.rows, self._unrestricted, self.settings, self, self._solved.roughness
        )

    def variance_limits(self, components: Sequence[Component], critical: float) -> Iterator[Floats]:
        problem, integration, roughness, _, transforms = self._solved
        peak = problem.climb(
            self._given.rows, self._model.family, integration, self.settings, roughness
        )
        profiles, vanishing = VarianceProfiles(peak, critical), set()
        for own in components:
            if not own.effects:
                yield profiles.of_residual()
            elif not own.is_correlation:
                limits = profiles.of_deviation(own.factor, transforms[own.factor], *own.effects)
                if limits[0] == 0:
                    vanishing.add((own.factor, *own.effects))
                yield limits
            elif any((own.factor, effect) in vanishing for effect in own.effects):
                yield np.array([-1.0, 1.0])  # beside a variance of zero, all fit alike
            else:
                yield profiles.of_correlation(own.factor, transforms[own.factor], *own.effects)

    def redrawn(self, generator: np.random.Generator, eta: Floats) -> Floats:
        eta = self._fixed_part.copy()
        pairs = zip(self._given.inputs[0].random, self._solved.found.factors, strict=True)
        for (codes, columns), factor in pairs:
            effects = times_small(generator.standard_normal(factor.modes.shape), factor.root.T)
            eta += np.einsum("ia,ia->i", effects[codes], columns)
        return eta[np.newaxis]

    def replicates(
        self, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        assert responses is not None
        estimable = self.solution.aliased.other_columns
        problem, integration, roughness, *_ = self._solved
        rows = self._given.rows.select(estimable)
        rows = rows.using_threads(threads or rows.design.threads)
        draws = np.full((len(responses), len(estimable)), np.nan)
        for draw, response in zip(draws, responses, strict=True):
            try:
                own = replace(rows, response=response)
                peak = problem.climb(
                    own, self._model.family, integration, self.settings, roughness.select(estimable)
                )
                found = peak.solution().shaped.solution
            except InputError:
                continue
            if found.converged:
                draw[:] = found.coefficients
        return draws

    def trial(self, inputs: Sequence[Inputs], near: Trial | None) -> Trial | None:
        roughness = restraints_of(inputs[0].encoding, {}).roughness
        try:
            shaped = self.likeliest(
                self._given.rows.with_design(inputs[0].design), self.settings, roughness
            )
        except InputError:
            return None
        solution, spared = shaped.solution, n_integrated(curves_of(inputs[0].encoding))
        rank = solution.rank - spared + n_integrated(curves_of(self._given.inputs[0].encoding))
        return (
            Trial({}, shaped.log_likelihood, rank, solution.deviance)
            if solution.converged
            else None
        )

    def fit_formulas(self, specifications: Sequence[Specification]) -> Any:
        integration = self._solved.integration
        own = {"quadrature": integration.n_nodes, "reml": integration.restricted}
        return self._model._with_specification(specifications[0]).fit(**self._chosen.given, **own)

    def likeliest(self, rows: Rows, settings: Settings, roughness: Roughness) -> ShapedSolution:
        """Of other fixed terms."""
        integration = self._solved.integration._replace(restricted=False)
        peak = self._solved.problem.climb(
            rows, self._model.family, integration, settings, roughness
        )
        return peak.solution().shaped

    @cached_property
    def _unrestricted(self) -> ShapedSolution:
        if not self._solved.integration.restricted:
            return self._shaped
        return self.likeliest(self._given.rows, self.settings, self._solved.roughness)

    @cached_property
    def _fixed_part(self) -> Floats:
        return self._given.rows.linear_predictor(self.solution.coefficients)


class _MixedRefitter(GLMRefitter):
    """Each refit estimates the variances, the dispersion and the shape anew."""

    criterion = "−2 log-likelihood"

    def __init__(
        self,
        rows: Rows,
        shaped: ShapedSolution,
        settings: Settings,
        estimator: MixedEstimator,
        roughness: Roughness,
    ) -> None:
        solution = replace(shaped.solution, deviance=-2 * shaped.log_likelihood)
        super().__init__(rows, shaped.family, solution, settings, for_score=False)
        self._estimator, self._roughness = estimator, roughness

    def _solve_free(self, rows: AnyRows, free: Indices, guess: Floats | None) -> ShapedSolution:
        assert isinstance(rows, Rows)
        return self._estimator.likeliest(rows, self.settings, self._roughness.select(free))

    def _refit(self, coefficients: Floats, found: ShapedSolution) -> Refit:
        solution = found.solution
        return Refit(coefficients, -2 * found.log_likelihood, solution.rank, solution.converged)
