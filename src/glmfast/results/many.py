"""The fits of many models, side by side."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast.errors import InputError, did_you_mean
from glmfast.results.estimates import estimate_table, two_sided
from glmfast.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


class Fits:
    """The result of `fit_groups` or `fit_responses`. ``fits[key]`` is one whole `Fit`.

    Attributes
    ----------
    params, bse
        A row per model and a column per coefficient; NaN where there is no estimate.
    status
        For each model ``"ok"``, ``"too_small"``, ``"aliased"``, ``"separated"``, ``"boundary"``,
        ``"not_converged"`` or ``"failed"``. One warning names the models that are not ok, or
        whose single fit would warn.
    models
        A row per model: `status`, `nobs`, `df_resid`, `deviance`, `scale` and `message`.
    notes
        Every warning and decision, as sentences.

    Examples
    --------
    >>> import glmfast as gf
    >>> fits = gf.fit_groups("y ~ 1", {"y": [1, 3, 4, 8], "g": list("aabb")}, by="g")
    >>> fits.params["Intercept"].round(6).to_dict(), round(fits["b"].deviance, 6)
    ({'a': 2.0, 'b': 6.0}, 8.0)
    """

    def __init__(
        self,
        params: pd.DataFrame,
        bse: pd.DataFrame,
        models: pd.DataFrame,
        df_tests: Any,
        notes: list[str],
        single: Callable[[int], Fit],
        predict: Callable[..., Any],
    ) -> None:
        self.params, self.bse, self.models, self.notes = params, bse, models, notes
        self.status = models["status"]
        self._df = df_tests[:, np.newaxis]  # infinite for the normal distribution
        self._single, self._predict = single, predict

    @property
    def tvalues(self) -> pd.DataFrame:
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.DataFrame:
        return two_sided(self.tvalues, self._df)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per model and coefficient: the key, `term`, its test and interval, `status`."""
        width = self.params.shape[1]
        values, errors = self.params.to_numpy().ravel(), self.bse.to_numpy().ravel()
        columns = estimate_table(values, errors, self._df.repeat(width), alpha)
        table = self.params.index.repeat(width).to_frame(index=False)
        table = table.rename(columns={name: f"{name}_" for name in (*columns, "term", "status")})
        return table.assign(
            term=list(self.params.columns) * len(self),
            **{name: column.to_numpy() for name, column in columns.items()},
            status=self.status.to_numpy().repeat(width),
        )

    def predict(
        self, new: Any, *, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> Any:
        """For groups, each row by its group's model. For responses, a column per response.

        A model without estimates gives NaN. The arguments are those of `Fit.predict`.
        """
        which = options.one_of("which", which, ("mean", "linear"))
        return self._predict(self, new, offset, exposure, which)

    def keys(self) -> list[Any]:
        return list(self.params.index)

    def __getitem__(self, key: Any) -> Fit:
        if (position := self._position(key)) is None:
            raise KeyError(f"there is no model {key!r}. {did_you_mean(key, self.keys())}")
        if self.status.iloc[position] == "too_small":
            raise InputError(f"the model {key!r} has too few rows for its coefficients.")
        return self._single(position)

    def __contains__(self, key: Any) -> bool:
        return self._position(key) is not None

    def _position(self, key: Any) -> int | None:
        from glmfast.results.keys import position_of

        return position_of(key, self.params.index) if isinstance(key, Hashable) else None

    def __iter__(self) -> Iterator[Any]:
        return iter(self.params.index)

    def __len__(self) -> int:
        return len(self.params)

    def __repr__(self) -> str:
        counts = ", ".join(f"{n:,} {status}" for status, n in self.status.value_counts().items())
        return f"<{len(self):,} fits of {self.params.shape[1]:,} coefficients: {counts}>"
