"""The quick way to a GLM's prediction of one row, as a service that answers requests needs."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast.caching import cached_property
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts


class SingleRows:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        has_formula = hasattr(parts.predictors[0].encoding, "formula")
        self._applies = (
            parts.has(Trait.FAMILY)
            and has_formula
            and not (parts.effects or parts.random or parts.smooths or parts.estimates.posterior)
        )

    def predict(self, new: dict[Any, Any], which: str) -> Any:
        """What `Fit.predict` returns, or None unless `new` is one ordinary row."""
        if not self._applies:
            return None
        import pandas as pd

        from glmfast.formulas.single_row import single_row

        if (row := single_row(new)) is None:
            return None
        predictor, (low, high) = self._recipe
        if (eta := predictor.linear_predictor(row)) is None or not low < eta < high:
            return None
        values = self._parts.distribution.predict(which, np.array([[eta]]))
        return pd.Series(values, pd.RangeIndex(1), copy=False)

    @cached_property
    def _recipe(self) -> tuple[Any, list[float]]:
        from glmfast.formulas.single_row import SingleRow

        parts, encoding = self._parts, self._parts.predictors[0].encoding
        # Where columns are aliased, a row may need the warning that the data do not determine it.
        doubtful = parts.estimates.aliased.directions.any(axis=1)
        row = SingleRow(encoding, parts.estimates.coefficients, doubtful)  # type: ignore[arg-type]
        return row, sorted(parts.family.family._ends)

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts, "_applies": self._applies}
