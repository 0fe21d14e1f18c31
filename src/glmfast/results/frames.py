"""pandas objects that also answer to the keys other libraries use. Importing this loads pandas."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

# For each of our names, those that scripts written for statsmodels index by.
_ALIASES: dict[Hashable, str] = {
    **dict.fromkeys(["mean", "predicted", "coef"], "estimate"),
    **dict.fromkeys(["mean_se", "std err"], "se"),
    **dict.fromkeys([0, "mean_ci_lower", "ci_lower"], "lower"),
    **dict.fromkeys([1, "mean_ci_upper", "ci_upper"], "upper"),
}


class Table(pd.DataFrame):
    """A DataFrame in all but this: ``table["mean"]`` finds ``estimate``, ``table[0]`` ``lower``."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and all(type(item) in (str, int) for item in key):
            return super().__getitem__([self._own_name(item) for item in key]).set_axis(key, axis=1)
        return super().__getitem__(self._own_name(key) if type(key) in (str, int) else key)

    def _own_name(self, key: Hashable) -> Hashable:
        alias = _ALIASES.get(key)
        return alias if alias in self.columns and key not in self.columns else key


class Labelled(pd.Series):
    """A Series in which a whole number that is not a label is a position."""

    def __getitem__(self, key: Any) -> Any:
        by_position = type(key) is int and key not in self.index
        return self.iloc[key] if by_position else super().__getitem__(key)
