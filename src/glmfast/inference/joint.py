"""The analysis of deviance and the marginal effects of models with several predictors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.errors import ConvergenceWarning, known_name, warn
from glmfast.inference.places import Effect, Place, warn_of_steps
from glmfast.inference.scenarios import Settings, variables_of
from glmfast.inference.significance import Gain
from glmfast.joint.fit import JointFit
from glmfast.joint.multinomial import ClassFit
from glmfast.joint.solve import solve_joint
from glmfast.models.preparation import total_offset
from glmfast.solver.rows import Rows


def refitted_gain(fit: JointFit) -> Gain:
    training = fit._trained("gf.anova")
    training.check_unchanged()

    @cache
    def model(absent: frozenset[int]) -> tuple[int, float]:
        solution = training.solution
        if absent:
            objective = training.problem.without(sorted(absent)).working()[0]
            solution = solve_joint(objective, training.starts, training.settings)
        if not solution.converged:
            warn("A model could not be fitted, so some tests are NaN.", ConvergenceWarning)
        peak = solution.log_likelihood if solution.converged else math.nan
        return len(solution.coefficients), peak

    def gain(without: frozenset[int], beside: frozenset[int]) -> tuple[int, float]:
        (smaller, low), (larger, high) = model(without), model(beside)
        return larger - smaller, 2 * (high - low)

    return gain


class JointMargins:
    """Effects on each class's probability, or on the mean count through both parts."""

    def __init__(self, fit: JointFit, at: Any) -> None:
        training, self._fit = fit._trained("gf.marginal_effects"), fit
        training.check_unchanged()
        rows = training.rows
        columns = {k: v for own in training.inputs for k, v in own.columns.items()}
        known = []
        for own in training.inputs:
            part = Rows(
                own.design,
                rows.response,
                rows.weights,
                total_offset(own) + np.zeros(len(rows)),
                rows.frequencies,
            )
            known.append(variables_of(own.encoding, part, columns, isinstance(fit, ClassFit)))
        self.names = list(dict.fromkeys(name for variables in known for name in variables.names))
        for name in at if isinstance(at, Mapping) else ():
            self.require(name)
        self._places = [
            Place.of(v, {k: at[k] for k in at if k in v.names} if isinstance(at, Mapping) else at)
            for v in known
        ]

    def require(self, name: Any) -> str:
        return known_name("variable", name, self.names)

    def of(self, name: str) -> Iterator[Effect]:
        places = [place for place in self._places if name in place.variables.names]
        shares = places[0].shares
        levels: Sequence[Any] | None = next(
            filter(None, (p.variables.levels(name) for p in places)), None
        )
        if levels is not None:
            baseline = self._sums({name: levels[0]}, shares)
            for level in levels[1:]:
                yield from self._effects(
                    f"{name}[T.{level}]", self._sums({name: level}, shares) - baseline
                )
        elif all(place.variables.is_smooth(name) for place in places):
            low, high = places[0].neighbours(name)
            above, below = (
                self._sums({name: values}, shares / (high - low)) for values in (high, low)
            )
            yield from self._effects(name, above - below)
        else:
            warn_of_steps(name)
            yield from self._effects(name, self._sums({}, shares) * np.nan)

    def _sums(self, changes: Settings, weights: Floats) -> Floats:
        """A row per outcome: its weighted sum, that sum's gradient, and the design's summed row."""
        fit, scenarios, eta = self._fit, [], []
        for formula, place in enumerate(self._places):
            scenarios.append(
                place.scenario({k: v for k, v in changes.items() if k in place.variables.names})
            )
            eta.append(
                scenarios[-1].design.times(fit._coefficients(formula)).T + scenarios[-1].offset
            )
        values, slopes, gradients = fit._averages(eta, weights)
        rows = np.zeros(gradients.shape)
        for formula, (scenario, own) in enumerate(zip(scenarios, slopes, strict=True)):
            places = fit._places(formula)
            vectors = np.vstack([own.reshape(-1, len(weights)), weights])
            products = scenario.design.accumulate_each(vectors, vectors[:0])[0]
            gradients[:, places.ravel()] += products[:-1].reshape(len(values), -1)
            rows[:, places] = products[-1]
        return np.column_stack([values, gradients, rows])

    def _effects(self, name: str, sums: Floats) -> Iterator[Effect]:
        outcomes = self._fit._outcomes
        for outcome, row in zip(outcomes, sums, strict=True):
            gradient, change = np.split(row[1:], 2)
            yield Effect((name, outcome) if len(outcomes) > 1 else name, row[0], gradient, change)
