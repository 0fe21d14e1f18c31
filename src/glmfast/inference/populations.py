"""The rows over which an effect is averaged: the training rows, or one typical row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.distributions.linear_predictor import moved_rows
from glmfast.errors import DataWarning, InputError, SeparationWarning, known_name, warn
from glmfast.inference.fitted_formulas import FittedFormula
from glmfast.inference.scenarios import Assignments, Scenario, Variables, as_floats

if TYPE_CHECKING:
    from glmfast.design.columns import Level


@dataclass(frozen=True, eq=False)
class Population:
    formulas: Sequence[FittedFormula]
    typical: bool
    fixed: Assignments = field(default_factory=dict)
    n_typical: int = 1  # more than one row where `fixed` holds a grid

    @classmethod
    def of(cls, formulas: Sequence[FittedFormula], at: Any) -> Population:
        if not isinstance(at, Mapping):
            at = options.one_of("at", at, ("average", "mean", "overall", "means"))
            return cls(formulas, at.startswith("mean")).avoiding_separation()
        for name, value in at.items():
            if np.ndim(value):
                raise InputError(f"at takes one value of {name!r}. For a range, use gf.effects.")
        everyone = cls(formulas, False)
        return replace(everyone, fixed={everyone.require(name): at[name] for name in at})

    @cached_property
    def names(self) -> list[str]:
        names = dict.fromkeys(name for own in self._variables for name in own.names)
        return [name for name in names if name not in self.formulas[0].grouping_columns]

    def require(self, name: Any) -> str:
        if name in self.formulas[0].grouping_columns:
            raise InputError(
                f"{name!r} is a grouping factor, whose levels keep their effects here. Compare "
                "predictions for rows with other levels, or write it among the terms alone."
            )
        return known_name("variable", name, self.names)

    def readers(self, name: str) -> list[Variables]:
        """Of the formulas that read the variable, in a term or in an offset."""
        return [own for own in self._variables if own.reads(name)]

    def levels(self, name: str) -> Sequence[Level] | None:
        """Of a variable that some formula takes as discrete, the baseline first."""
        found = (variables.levels(name, baseline_first=True) for variables in self.readers(name))
        return next(filter(None, found), None)

    @property
    def shares(self) -> Floats:
        return np.ones(1) if self.typical else self.formulas[0].variables.shares

    def values(self, name: str, observed: Floats) -> Floats:
        """Of a numeric variable in each row, given those in the training rows."""
        if name in self.fixed:
            return np.full(len(self.shares), as_floats(name, self.fixed[name]))
        return np.array([self.formulas[0].variables.mean(observed)]) if self.typical else observed

    def scenarios(self, changes: Assignments) -> list[Scenario]:
        """One for each formula."""
        return [self._scenario(own.variables, changes) for own in self.formulas]

    def random_columns(self, changes: Assignments) -> list[Floats]:
        """What each grouping's effects multiply."""
        return [
            np.hstack([self._scenario(own, changes).design.to_dense() for own in brackets])
            for brackets in self.formulas[0].random
        ]

    def avoiding_separation(self) -> Population:
        """Typical of the rows that are not separated, if that makes more predictors finite.

        Any share of a level with an infinite coefficient makes the typical predictor infinite.
        The finite coefficients are those of the other rows alone, so these are the ones to mix.
        """
        if not self.typical or not any(
            f.separated.any() and not f.is_anchored for f in self.formulas
        ):
            return self
        separated = np.any([moved_rows(f.variables.design, f.separated) for f in self.formulas], 0)
        shares = self.formulas[0].variables.shares
        if not shares[~separated].any():
            return self
        kept = np.where(separated, 0.0, shares / shares[~separated].sum())
        formulas = [replace(f, variables=f.variables.with_shares(kept)) for f in self.formulas]
        others = replace(self, formulas=formulas)
        if others._n_infinite() >= self._n_infinite():
            return self
        warn(
            "The typical values of the other variables leave out the separated rows, "
            f"{np.count_nonzero(shares[separated]):,} here, whose linear predictor is infinite. "
            "To include them, merge their levels with others.",
            SeparationWarning,
        )
        return others

    def warn_of_held_offset(self, name: str) -> None:
        if any(variables.has_copy_in_offset(name) for variables in self.readers(name)):
            warn(
                f"An exposure or offset repeats {name!r}, but was given as an array, so it is held "
                f"fixed while {name!r} changes. For it to change too, fit a formula and give it as "
                "a column's name, or as an offset(...) term.",
                DataWarning,
            )

    @property
    def _variables(self) -> list[Variables]:
        return [own for formula in self.formulas for own in formula.all_variables]

    def _scenario(self, variables: Variables, changes: Assignments) -> Scenario:
        assignments = {**self.fixed, **changes}
        if self.typical:
            return variables.typical(assignments, self.n_typical)
        return variables.observed(assignments)

    def _n_infinite(self) -> int:
        pairs = zip(self.scenarios({}), self.formulas, strict=True)
        return sum(int(moved_rows(s.design, own.separated).sum()) for s, own in pairs)
