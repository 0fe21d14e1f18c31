"""What a fit with absorbed factors rests on: the likelihood of the model with dummies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.coded import RowLevels
from glmfast.families import Family
from glmfast.fitting.absorbed_sandwich import WithinSandwich
from glmfast.fitting.data import Conclude
from glmfast.fitting.glm_estimator import GLMEstimator
from glmfast.fitting.refits import GLMRefitter
from glmfast.results.covariance import Covariance, DenseCovariance
from glmfast.results.facts import Facts
from glmfast.results.refitting import Refitter
from glmfast.results.training import Training
from glmfast.solver.absorbing.dependencies import Dependencies
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.solve import solve_absorbed
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution
from glmfast.solver.stream import AnyRows


class AbsorbedEstimator(GLMEstimator):
    """Refits are of all given rows, since a smaller model may separate fewer of them."""

    def __init__(
        self,
        training: Training,
        plain_rows: Rows,
        sandwich: WithinSandwich,
        facts: Facts,
        model: Any,
        conclude: Conclude,
    ) -> None:
        super().__init__(training, sandwich.shaped, sandwich.chosen, facts, model, conclude)
        self._rows, self._sandwich, self._given = plain_rows, sandwich, training.as_given

    @cached_property
    def n_infinite(self) -> int:  # type: ignore[override]
        rows = self._given.rows
        if len(rows) == len(self._rows):
            return 0
        levels, order = Levels.sorted(self._factors, rows.design.n_threads)
        levels = levels.take(np.flatnonzero(rows.prior_weights[order] > 0))
        return Dependencies(levels).rank - self.solution.absorbed_rank

    def log_likelihoods(self) -> Floats:
        """Of the given rows. A separated one is certain."""
        found = np.zeros(len(self._given.rows))
        found[self._is_kept] = super().log_likelihoods()
        return found

    def influences(self) -> Iterator[Floats]:
        for own in self._sandwich.influences():
            found = np.zeros(len(self._rows))
            found[self._order] = own
            yield found

    @cached_property
    def hides_levels(self) -> bool:  # type: ignore[override]
        return bool(self._sandwich.clusters_with_whole_levels)

    def covariance_with(self, pulls: Floats, own: Covariance) -> Covariance:
        assert isinstance(own, DenseCovariance)
        return self._sandwich.covariance_with(pulls[self._order], own)

    def refitter(self, for_score: bool = False) -> Refitter:
        rows, family = self._given.rows, self._shaped.family
        return _AbsorbedRefitter(rows, self._factors, family, self.solution, self.settings)

    def replicates(
        self, counts: Floats | None, responses: Floats | None, threads: int | None
    ) -> Floats:
        assert isinstance(self._rows, Rows)
        return self._one_by_one(self._rows, counts, responses, threads)

    def _solve(self, rows: Rows, start: Floats | None) -> ShapedSolution:
        """Of the given rows, or of those that were kept."""
        training = self._given if len(rows) == len(self._given.rows) else self._training
        factors = training.inputs[0].groupings
        return _solved(rows, factors, self._model.family, self.settings, start, self.solution)

    @property
    def _factors(self) -> Sequence[RowLevels]:
        return self._given.inputs[0].groupings

    @cached_property
    def _is_kept(self) -> Any:
        """For each given row."""
        return ~self._training.labels.dropped()[~self._given.labels.dropped()]

    @cached_property
    def _order(self) -> Indices:
        """The solver's rows among the training rows."""
        return (np.cumsum(self._is_kept) - 1)[self._sandwich.absorbed.order]


class _AbsorbedRefitter(GLMRefitter):
    def __init__(
        self,
        rows: Rows,
        factors: Sequence[RowLevels],
        family: Family,
        solution: Solution,
        settings: Settings,
    ) -> None:
        super().__init__(rows, family, solution, settings, for_score=False)
        self._factors = factors

    def _solve_free(self, rows: AnyRows, free: Indices, guess: Floats | None) -> ShapedSolution:
        assert isinstance(rows, Rows)
        return _solved(rows, self._factors, self._family, self.settings, guess, self.solution)


def _solved(
    rows: Rows,
    factors: Sequence[RowLevels],
    family: Family,
    settings: Settings,
    start: Floats | None,
    whole: Solution,
) -> ShapedSolution:
    """Its effects count as those of the `whole` model do, so that the ranks can be compared."""
    shaped = solve_absorbed(rows, factors, family, settings, start).shaped
    return replace(shaped, solution=replace(shaped.solution, absorbed_rank=whole.absorbed_rank))
