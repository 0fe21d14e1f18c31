"""The parts that every fit is made of. Functions of a fit see these, and nothing else of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmfast._types import Floats, Mask
from glmfast.caching import cached_property
from glmfast.design.inputs import Term
from glmfast.design.matrix import Design
from glmfast.distributions.base import Distribution
from glmfast.distributions.family import FamilyDistribution
from glmfast.distributions.joint import JointDistribution
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import InputError, known_name
from glmfast.results.abilities import Kind, Trait
from glmfast.results.estimates import Estimates
from glmfast.results.estimator import Estimator, without_rows
from glmfast.results.facts import Facts
from glmfast.results.level_effects import AbsorbedEffects
from glmfast.results.random_effects import RandomEffects
from glmfast.results.smooth_terms import CurveEstimates, SmoothCurve, curves_of, n_integrated
from glmfast.results.training import Training
from glmfast.solver.rank import NullSpace


@dataclass(frozen=True, eq=False)
class Parts:
    kind: Kind
    labels: Sequence[Any]  # of the parameters
    predictors: tuple[LinearPredictor, ...]  # one for each formula
    distribution: Distribution
    estimates: Estimates
    facts: Facts
    estimator: Estimator
    training: Training | None = None
    effects: AbsorbedEffects | None = None
    random: RandomEffects | None = None
    smooths: tuple[CurveEstimates, ...] = ()  # for each of the `curves`

    def has(self, trait: Trait) -> bool:
        return trait in self.kind.traits

    @property
    def family(self) -> FamilyDistribution:
        """The distribution of a model with the trait of that name."""
        assert isinstance(self.distribution, FamilyDistribution)
        return self.distribution

    @property
    def labelled(self) -> bool:
        """Whether results come as pandas objects rather than arrays."""
        return not self.has(Trait.FAMILY) or self.predictors[0].encoding.labelled

    @cached_property
    def names(self) -> list[str]:
        return [str(label) for label in self.labels]

    @property
    def drawn_names(self) -> list[str]:
        """Of a posterior's columns."""
        assert self.estimates.posterior is not None
        extra = self.estimates.posterior.extra
        return self.names + [extra + "_" * (extra in self.names)] * bool(extra)

    @cached_property
    def curves(self) -> list[SmoothCurve]:
        return curves_of(self.predictors[0].encoding) if self.has(Trait.SMOOTHS) else []

    @cached_property
    def is_in_smooth(self) -> Mask:
        """The coefficients of basis functions, which mean nothing one by one."""
        found = np.zeros(len(self.labels), bool)
        for curve in self.curves:
            found[curve.columns] = True
        return found

    @property
    def terms(self) -> list[Term]:
        return [term for predictor in self.predictors for term in predictor.terms]

    @property
    def n_parameters(self) -> int:
        """As AIC counts them."""
        facts = self.facts
        if self.random is not None:
            return (
                facts.rank
                + facts.shape_estimated
                + facts.scale_estimated
                + self.random.n_parameters
                - n_integrated(self.curves)
            )
        counted = facts.convention == "r" and self.has(Trait.FAMILY) and self.family.has_dispersion
        return facts.rank + facts.shape_estimated + counted

    @property
    def df_model(self) -> int:
        """How many parameters it has beyond the null model's."""
        if isinstance(self.distribution, JointDistribution):
            return self.facts.rank - self.distribution.n_null_parameters()
        return self.facts.rank - self.facts.null_has_intercept

    @property
    def shrunk_df(self) -> float:
        """What the smooths' coefficients count less than one each."""
        return np.count_nonzero(self.is_in_smooth & ~self.estimates.is_aliased) - sum(
            own.edf for own in self.smooths
        )

    @property
    def criterion_scale(self) -> float:
        """By which a refit's rise in deviance is divided. A marginal likelihood needs none."""
        return self.facts.scale if self.random is None else 1.0

    @property
    def aic(self) -> float:
        return -2 * self.estimator.llf + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        return -2 * self.estimator.llf + math.log(self.facts.n_observations) * self.n_parameters

    def positions(self, names: str | Sequence[str] | None) -> list[int]:
        """Of the named coefficients, or of all."""
        if names is None:
            return list(range(len(self.labels)))
        places = {name: place for place, name in enumerate(self.names)}
        wanted = names if np.ndim(names) else [names]
        return [places[known_name("coefficient", name, places)] for name in wanted]

    def trained(self, purpose: str) -> Training:
        """The training data, in memory or in their source, once they are known to be unchanged."""
        if self.training is None:
            raise without_rows(purpose)
        self.training.check_unchanged()
        return self.training

    def in_memory(self, purpose: str) -> Training:
        if self.training is not None and not self.training.in_memory:
            raise InputError(
                f"this model's data were read in parts, and all rows at once are needed for "
                f"{purpose}. Use fit.predict(data), or fit a sample of the rows in memory."
            )
        return self.trained(purpose)

    def without_rows(self) -> Parts:
        return replace(self, estimator=Estimator(), training=None)

    def linear_predictors(
        self, designs: Sequence[Design], offsets: Sequence[Floats | float | None]
    ) -> Floats:
        """η, from each formula's design and offset."""
        parameters = self.estimates.coefficients
        rows = zip(self.predictors, designs, offsets, strict=True)
        found = [predictor.values(design, offset, parameters) for predictor, design, offset in rows]
        return found[0] if len(found) == 1 else np.vstack(found)

    def fitted_predictors(self, training: Training) -> Floats:
        rows = training.by_formula
        eta = self.linear_predictors([own.design for own in rows], [own.offset for own in rows])
        return self.of_means(rows[0].design, eta)

    @property
    def separated_means(self) -> NullSpace:
        """The directions in which the parameters run off, as far as a mean can feel them."""
        separated = self.estimates.separated
        if not self.distribution.has_dispersion_formula:
            return separated
        directions = separated.directions.copy()
        directions[self.predictors[1].positions.ravel()] = 0
        is_felt = directions.any(axis=0)
        return NullSpace(separated.columns[is_felt], directions[:, is_felt])

    def of_means(self, design: Design, eta: Floats) -> Floats:
        """The predictors that give the rows' means. A posterior's mean is not that at its own."""
        if (posterior := self.estimates.posterior) is None:
            return eta
        errors = self.estimates.covariance.errors_of(design)
        return posterior.link_of_means(self.distribution.link, design, eta[0], errors)[np.newaxis]

    def by_row(self, values: Floats) -> Any:
        """Of the training rows, labelled if the data were. A matrix has a row per outcome."""
        if not self.labelled:
            return values
        assert self.training is not None
        return as_pandas(values, self.training.labels.kept_index(), self.distribution.outcomes)


def as_pandas(values: Floats, index: Any, columns: Sequence[Any] | None) -> Any:
    import pandas as pd

    if values.ndim == 1:
        return pd.Series(values, index, copy=False)
    return pd.DataFrame(values.T, index, list(columns or ()))
