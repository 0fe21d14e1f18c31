"""Where a marginal effect is taken, and what one consists of."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.errors import DataWarning, InputError, warn
from glmfast.inference.scenarios import Scenario, Settings, Variables, as_floats

# Central differences over this share of a variable's scale are good to about ten digits.
_STEP = 1e-5


class Effect(NamedTuple):
    name: Any
    value: float
    gradient: Floats  # by the coefficients
    change: Floats  # of the design's mean row, which tells whether the data determine the effect


@dataclass(frozen=True)
class Place:
    """Where effects are taken: the rows, and the values that variables are set to."""

    variables: Variables
    settings: Settings
    typical: bool

    @classmethod
    def of(cls, variables: Variables, at: Any) -> Place:
        if not isinstance(at, Mapping):
            at = options.one_of("at", at, ("average", "mean", "overall", "means"))
            return cls(variables, {}, at.startswith("mean"))
        for name, value in at.items():
            if np.ndim(value):
                raise InputError(f"at takes one value of {name!r}. For a range, use gf.effects.")
        return cls(variables, {variables.require(name): at[name] for name in at}, False)

    @property
    def shares(self) -> Floats:
        return np.ones(1) if self.typical else self.variables.shares

    def scenario(self, changes: Settings) -> Scenario:
        make = self.variables.typical if self.typical else self.variables.observed
        return make({**self.settings, **changes})

    def neighbours(self, name: str) -> tuple[Floats, Floats]:
        """Values just below and above. They stay within the data, where a spline may end."""
        observed = self.variables.numbers(name)
        values = np.array([self.variables.mean(observed)]) if self.typical else observed
        if name in self.settings:
            values = np.full(len(values), as_floats(name, self.settings[name]))
        low, high, spread = observed.min(), observed.max(), observed.std() or 1.0
        # A positive variable may be under a logarithm, which bends on the scale of its own size.
        step = _STEP * np.where((low >= 0) & (values > 0), np.minimum(values, spread), spread)
        step = np.maximum(step, 1e-12 * np.abs(values))
        inside = (values >= low) & (values <= high) & (low < high)
        below, above = values - step, values + step
        below = np.where(inside, below.clip(low), below)
        return below, np.where(inside, above.clip(None, high), above)


def warn_of_steps(name: str) -> None:
    warn(
        f"{name!r} does not enter the model smoothly, so it has no slope, and its effect is NaN. "
        "Use gf.effects, or make its steps a column of their own.",
        DataWarning,
    )
