"""The rows over which an effect is averaged: the training rows, or one typical row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.distributions.linear_predictor import moved_rows
from glmfast.errors import DataWarning, InputError, SeparationWarning, known_name, warn
from glmfast.inference.fitted_formulas import FittedFormula, fitted_formulas
from glmfast.inference.scenarios import Assignments, Scenario, Variables, as_floats
from glmfast.results.parts import Parts
from glmfast.results.row_columns import row_weights

if TYPE_CHECKING:
    from glmfast.design.columns import Level


@dataclass(frozen=True, eq=False)
class Population:
    formulas: Sequence[FittedFormula]
    typical: bool
    fixed: Assignments = field(default_factory=dict)
    n_typical: int = 1  # more than one row where `fixed` holds a grid
    is_balanced: bool = False  # whether a typical row has as much of each level as of any other
    offset: Floats | float | None = None  # in the place of the first formula's own
    level_shares: Floats | None = None  # of the rows, for absorbed effects, if not their own
    level_shift: float = 0.0  # what that adds to the mean effect
    # Of rows that the fit left out as separated: the share of the others, and their own part of
    # the mean.
    share_kept: float = 1.0
    settled: float = 0.0

    @classmethod
    def of_rows(cls, parts: Parts, purpose: str, weights: Any = None) -> Population:
        everyone = cls(fitted_formulas(parts, purpose), False)
        return everyone.weighted(parts, row_weights(parts, weights))

    def weighted(self, parts: Parts, weights: Floats) -> Population:
        """With a weight for each row that was given. They may not all be zero."""
        training, total, settled = parts.training, weights.sum(), 0.0
        assert training is not None
        if len(weights) > len(self.shares):
            is_kept = training.is_kept
            settled = float(np.sum((weights * training.as_given.rows.response)[~is_kept]) / total)
            weights = weights[is_kept]
        kept = float(weights.sum())
        shares = weights / (kept or 1.0)
        formulas = [
            own.with_variables(partial(Variables.with_shares, shares=shares))
            for own in self.formulas
        ]
        return replace(self, formulas=formulas, share_kept=kept / total, settled=settled)

    def within(self, parts: Parts, weights: Floats, rows: Indices) -> Population:
        """Of some of those rows."""
        if parts.effects is None and all(own.works_row_by_row for own in self._variables):
            taken = methodcaller("take", rows, weights[rows] / weights[rows].sum())
            return replace(self, formulas=[own.with_variables(taken) for own in self.formulas])
        chosen = np.zeros(len(weights))
        chosen[rows] = weights[rows]
        return self.weighted(parts, chosen)

    def at(self, at: Any) -> Population:
        if not isinstance(at, Mapping):
            at = options.one_of("at", at, ("average", "mean", "overall", "means"))
            return self.as_typical().avoiding_separation() if at.startswith("mean") else self
        for name, value in at.items():
            if np.ndim(value):
                raise InputError(f"at takes one value of {name!r}. For a range, use gf.effects.")
        return replace(self, fixed={self.require(name): at[name] for name in at})

    def as_typical(self) -> Population:
        return replace(self, typical=True, share_kept=1.0, settled=0.0)

    def balanced(self, parts: Parts) -> Population:
        """One typical row, in which absorbed levels count alike too."""
        assert parts.training is not None
        rows, groupings = parts.training.as_given.rows, parts.training.inputs[0].groupings
        found = replace(
            self.weighted(parts, rows.observation_counts).as_typical(), is_balanced=True
        )
        if (effects := parts.training.level_effects) is None:
            return found
        if len(groupings) > 1:
            raise InputError(
                "a grid cannot be balanced over several absorbed factors. Use over='rows'."
            )
        codes, variables = groupings[0].codes, found.formulas[0].variables
        shares = np.divide(
            variables.shares,
            np.bincount(codes, variables.shares)[codes],
            np.zeros(len(codes)),
            where=variables.shares > 0,
        )
        shares /= shares.sum()
        shift = float(np.sum((shares - variables.shares) * effects))
        return replace(found, level_shares=shares, level_shift=shift)

    def with_offset(self, parts: Parts, offset: float | None) -> Population:
        """Absorbed effects stay."""
        if offset is None:
            return self
        if len(parts.predictors[0].positions) > 1:
            raise InputError("a model with a predictor for each class takes no offset.")
        effects = None if parts.training is None else parts.training.level_effects
        return replace(
            self, offset=options.number("offset", offset) + (0 if effects is None else effects)
        )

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

    def values_to_show(self, name: str, given: Any, most_distinct: int) -> Sequence[Any] | None:
        """Those given, or else the levels in their own order, or else the few distinct numbers."""
        if given is not None:
            return list(given) if np.ndim(given) else [given]
        if levels := next(filter(None, (own.levels(name) for own in self.readers(name))), None):
            return levels
        numbers = self.numbers(name)
        if len(np.unique(numbers[:1000])) > most_distinct:
            return None
        distinct = np.unique(numbers)
        if len(distinct) > most_distinct:
            return None
        is_whole = not np.any(distinct % 1) and np.abs(distinct).max() < 1e15
        return (distinct.astype(np.int64) if is_whole else distinct).tolist()

    def numbers(self, name: str) -> Floats:
        """Of a numeric variable, in the rows that have a share."""
        variables = self.readers(name)[0]
        return variables.numbers(name)[variables.shares > 0]

    def positions(self, name: str) -> tuple[Floats, Sequence[Any] | None]:
        """Where each row stands on an axis of the variable, and the levels if those are places."""
        levels, readers = self.values_to_show(name, None, 2), self.readers(name)
        variables = next((own for own in readers if own.coder(name)), readers[0])
        return (
            variables.numbers(name) if levels is None else 1.0 * variables.places(name, levels)
        ), levels

    def outer_and_middle(self, name: str) -> list[float]:
        return np.unique(
            np.quantile(self.numbers(name), [0.1, 0.5, 0.9], method="nearest")
        ).tolist()

    def read_variables(self, variables: Any) -> dict[str, Any]:
        """From a name, several, or a dict: each one's values, or None."""
        if not isinstance(variables, Mapping):
            variables = dict.fromkeys(
                variables if isinstance(variables, list | tuple) else [variables]
            )
        return {self.require(name): given for name, given in variables.items()}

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
        first, *others = (self._scenario(own.variables, changes) for own in self.formulas)
        if (offset := self.offset) is not None:
            is_mixed = self.typical and np.ndim(offset)
            first = replace(
                first, offset=self.formulas[0].variables.mean(offset) if is_mixed else offset
            )
        if self.level_shift:
            first = replace(first, offset=first.offset + self.level_shift)
        return [first, *others]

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
        if self.offset is None and any(
            variables.has_copy_in_offset(name) for variables in self.readers(name)
        ):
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
            return variables.typical(assignments, self.n_typical, self.is_balanced)
        return variables.observed(assignments)

    def _n_infinite(self) -> int:
        pairs = zip(self.scenarios({}), self.formulas, strict=True)
        return sum(int(moved_rows(s.design, own.separated).sum()) for s, own in pairs)
