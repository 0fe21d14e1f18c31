"""What the fits of a response that is one of several classes share."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast import options
from glmfast.errors import InputError
from glmfast.results.fit import Fit
from glmfast.results.new_rows import Shifts
from glmfast.results.parts import as_pandas
from glmfast.results.prediction import Prediction


class ClassFit(Fit):
    @property
    def classes(self) -> list[Any]:
        return list(self._parts.distribution.outcomes)

    def get_prediction(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        which: str = "probabilities",
        offset: Any = None,
        unseen: str = "raise",
    ) -> Prediction:
        """As `predict`, with standard errors and intervals: see its ``summary_frame()``."""
        if offset is not None and not len(self._parts.distribution.own):
            raise InputError("a multinomial model takes no offset.")
        return self._prediction(which, new, [Shifts(offset)], unseen)

    def _predict(self, which: str, new: Any, offset: Any, unseen: str) -> Any:
        import pandas as pd

        quantities = self._parts.distribution.quantities
        which = options.one_of("which", which, [*quantities, "class"])
        if which != "class":
            return as_pandas(
                *self._predicted(which, new, [Shifts(offset)], unseen), quantities[which].columns
            )
        chances, index = self._predicted("probabilities", new, [Shifts(offset)], unseen)
        best = pd.Series(pd.Index(self.classes)[np.nan_to_num(chances).argmax(axis=0)], index)
        return best.where(~np.isnan(chances[0]))
