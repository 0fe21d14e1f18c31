"""Marginal effects of the columns of a matrix, as `get_margeff` gives them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmfast import options
from glmfast._types import Floats
from glmfast.compat.base.hypotheses import covariance_of
from glmfast.compat.base.tables import SimpleTable, Summary
from glmfast.errors import InputError
from glmfast.results.estimates import estimate_table

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class DiscreteMargins:
    """As in statsmodels, they are per unit of exposure, without any offset."""

    def __init__(
        self, results: Any, at: str, method: str, atexog: Any, dummy: bool, count: bool
    ) -> None:
        at = options.one_of("at", at, ("overall", "mean", "median", "zero", "all"))
        method = options.one_of("method", method, _HEADINGS)
        if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
            raise InputError(f"dummy and count are not allowed for method={method!r} at={at!r}.")
        self.results, self.margeff_options = results, {"method": method, "at": at}
        model, params = results.model, results._params
        exog, self._link = model._exog, model.family.link
        self._is_relative, self._coefficients = method.startswith("ey"), params[: exog.shape[1]]
        self._columns = np.flatnonzero(np.ptp(exog, axis=0) > 0)
        is_dummy = np.all((exog == 0) | (exog == 1), axis=0) if dummy or count else False
        is_count = np.all((exog >= 0) & (exog % 1 == 0), axis=0) & ~is_dummy if count else False
        rows, shares = _rows_at(exog, at, atexog, model._weights().get("freq_weights"))
        effects, slopes = self._derivatives(rows, shares, method.endswith("ex"))
        for k in self._columns.tolist():
            if dummy and np.asarray(is_dummy)[k]:
                effects[:, k], slopes[k] = self._difference(rows, shares, k, 0, 1)
            elif count and np.asarray(is_count)[k]:
                found = self._difference(rows, shares, k, rows[:, k] - 1, rows[:, k] + 1)
                effects[:, k], slopes[k] = found[0] / 2, found[1] / 2
        self.margeff = (effects if at == "all" else shares @ effects)[..., self._columns]
        if at != "all":
            slopes = np.pad(slopes[self._columns], ((0, 0), (0, model.k_extra)))
            self.margeff_cov = covariance_of(slopes, results._covariance)
            self.margeff_se = np.sqrt(self.margeff_cov.diagonal())

    @property
    def tvalues(self) -> Floats:
        return self._table(0.05)["statistic"].to_numpy()

    @property
    def pvalues(self) -> Floats:
        return self._table(0.05)["pvalue"].to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Floats:
        return self._table(alpha).iloc[:, 4:].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        # The misspelling is statsmodels', and scripts index by it.
        rest = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return self._table(alpha).set_axis(
            [_HEADINGS[self.margeff_options["method"]], *rest], axis=1
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        model, method = self.results.model, self.margeff_options["method"]
        facts = [
            ["Dep. Variable:", str(model.endog_names)],
            ["Method:", method],
            ["At:", self.margeff_options["at"]],
        ]
        top = SimpleTable(facts, title=f"{type(model).__name__} Marginal Effects")
        return Summary(
            [top, SimpleTable.of_estimates(self._table(alpha), alpha, _HEADINGS[method])]
        )

    def _table(self, alpha: float) -> pd.DataFrame:
        if self.margeff_options["at"] == "all":
            raise InputError("with at='all' there is only margeff, and no errors.")
        names = [self.results.model.exog_names[k] for k in self._columns]
        return estimate_table(self.margeff, self.margeff_se, None, alpha, names)

    def _curve(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean or its logarithm, and two derivatives by η."""
        eta, link = rows @ self._coefficients, self._link
        mean, slope, bend = link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta)
        if not self._is_relative:
            return mean, slope, bend
        return np.log(mean), slope / mean, bend / mean - (slope / mean) ** 2

    def _derivatives(
        self, rows: Floats, shares: Floats, by_logarithm: bool
    ) -> tuple[Floats, Floats]:
        """Each row's effects, and the slopes of their mean by the coefficients."""
        _, slope, bend = self._curve(rows)
        units = rows if by_logarithm else np.ones((len(rows), 1))
        sizes = slope[:, np.newaxis] * units
        through_eta = self._coefficients[:, np.newaxis] * ((units.T * (shares * bend)) @ rows)
        return sizes * self._coefficients, through_eta + np.eye(rows.shape[1]) * (shares @ sizes)

    def _difference(
        self, rows: Floats, shares: Floats, column: int, low: Any, high: Any
    ) -> tuple[Floats, Floats]:
        found = []
        for value in (low, high):
            changed = rows.copy()
            changed[:, column] = value
            mean, slope, _ = self._curve(changed)
            found.append((mean, (shares * slope) @ changed))
        return found[1][0] - found[0][0], found[1][1] - found[0][1]


def _rows_at(
    exog: Floats, at: str, atexog: Any, frequencies: Floats | None
) -> tuple[Floats, Floats]:
    """With each one's share."""
    rows = exog
    if isinstance(atexog, Mapping):
        rows = exog.copy()
        for column, value in atexog.items():
            rows[:, column] = value
    elif atexog is not None:
        rows, frequencies = np.atleast_2d(np.asarray(atexog, float)), None
        if rows.shape[1] != exog.shape[1]:
            raise InputError(f"atexog has {rows.shape[1]} columns, and the model {exog.shape[1]}.")
    shares = np.ones(len(rows)) if frequencies is None else frequencies
    shares = shares / shares.sum()
    if at == "mean":
        rows = shares[np.newaxis] @ rows
    elif at == "median":
        rows = np.median(rows, axis=0, keepdims=True)
    elif at == "zero":
        rows = exog[:1] * (np.ptp(exog, axis=0) == 0)
    return rows, shares if at in ("overall", "all") else np.ones(1)
