"""One point of a penalised path."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import Encoding
from glmfast.errors import InputError
from glmfast.families import Family
from glmfast.families import records as family_records
from glmfast.plain import from_plain, to_plain
from glmfast.results import saving
from glmfast.results.fit import Fit
from glmfast.results.predicting import Predicting
from glmfast.results.summary import Summary, format_number, format_total
from glmfast.solver.rank import NullSpace


@dataclass(frozen=True)
class PenalizedFacts:
    response_name: str
    alpha: float
    l1_ratio: float
    converged: bool
    iterations: int
    n_rows: int
    deviance: float
    effective_df: float
    scale: float
    notes: tuple[str, ...]


class PenalizedFit(Predicting, saving.Saveable):
    """A model at one alpha. It predicts and saves as a `Fit` does.

    Attributes
    ----------
    alpha, l1_ratio, converged, deviance, nobs, family, notes
        The penalty, whether the optimality conditions hold, and the rest as on a `Fit`.
    effective_df
        For ridge, the trace of the hat matrix; otherwise the coefficients that are not zero.

    Examples
    --------
    >>> import glmfast as gf
    >>> model = gf.GLM.from_formula("y ~ x", {"y": [0, 4], "x": [-1, 1]})
    >>> gf.elastic_net(model, [0.5]).at(0.5).params.round(6).tolist()
    [2.0, 1.5]
    """

    _kind = "penalized"

    def __init__(
        self,
        coefficients: Floats,
        errors: Floats | None,
        facts: PenalizedFacts,
        family: Family,
        encoding: Encoding,
        model: Any = None,
    ) -> None:
        self._coefficients, self._errors, self._facts = coefficients, errors, facts
        self._encoding, self._aliased = encoding, NullSpace.empty(len(coefficients))
        self.family, self.model, self.notes = family, model, list(facts.notes)
        self.alpha, self.l1_ratio, self.converged = facts.alpha, facts.l1_ratio, facts.converged
        self.deviance = facts.deviance
        self.nobs = facts.n_rows
        self.effective_df = facts.effective_df

    @property
    def params(self) -> Any:
        """On the original scale of the columns."""
        return self._by_coefficient(self._coefficients)

    @property
    def bse(self) -> Any:
        """Of a ridge fit: how much the estimates vary, which says nothing of their bias."""
        if self._errors is None:
            raise InputError(why_no_tests(self.l1_ratio))
        return self._by_coefficient(self._errors)

    @property
    def pvalues(self) -> Any:
        """There are none; asking says why."""
        raise InputError(why_no_tests(self.l1_ratio))

    def refit(self, **fit_options: Any) -> Fit:
        """The fit without a penalty, of the terms that have a coefficient other than zero.

        It takes the options of `GLM.fit`. Its p-values do not allow for the selection.
        """
        terms = self._encoding.terms
        kept = [t for t in terms if not t.factors or self._coefficients[list(t.columns)].any()]
        if not kept:
            raise InputError("every coefficient is zero, so there is nothing to fit again.")
        return self._fitted_model("refit")._with_terms(kept).fit(**fit_options)

    def summary(self) -> Summary:
        """The penalty, and the coefficients that are not zero."""
        import pandas as pd

        facts = self._facts
        columns = {"estimate": self._coefficients}
        if self._errors is not None:
            columns["se"] = self._errors
        table = pd.DataFrame(columns, list(self._encoding.column_names))[self._coefficients != 0]
        left = [
            ("Response", facts.response_name),
            ("Family", self.family._title),
            ("Link", self.family.link.name),
        ]
        left += [("Rows", f"{self.nobs:,}"), ("Converged", "yes" if self.converged else "NO")]
        right = [("alpha", format_number(self.alpha)), ("l1_ratio", f"{self.l1_ratio:g}")]
        right += [
            ("Deviance", format_total(self.deviance)),
            ("Not zero", f"{len(table):,} of {len(self._coefficients):,}"),
        ]
        if not self.l1_ratio and not math.isnan(self.effective_df):
            right.append(("Effective df", f"{self.effective_df:.2f}"))
        reason = why_no_tests(self.l1_ratio)
        notes = [*self.notes, reason[0].upper() + reason[1:]]
        return Summary(
            f"{penalty_name(self.l1_ratio)} fit", left, right, list(columns), table, notes
        )

    def __repr__(self) -> str:
        return (
            f"<{penalty_name(self.l1_ratio)} fit of {self._facts.response_name!r} at alpha "
            f"{self.alpha:.4g}: {np.count_nonzero(self._coefficients):,} coefficients are not zero>"
        )

    def _fitted_model(self, purpose: str) -> Any:
        if self.model is None:
            raise saving.without_rows(purpose)
        self.model._data.watch_design()
        return self.model

    def _own_rows(self) -> tuple[Any, Any]:
        prepared = self._fitted_model("a prediction without new rows")._data.prepared()
        return prepared.rows, prepared.inputs.labels

    def _without_rows(self) -> PenalizedFit:
        return PenalizedFit(self._coefficients, None, self._facts, self.family, self._encoding)

    def _by_coefficient(self, values: Floats) -> Any:
        import pandas as pd

        names: Sequence[Any] = self._encoding.column_names
        return pd.Series(values.copy(), list(names)) if self._encoding.labelled else values.copy()

    def _record(self) -> dict[str, Any]:
        return {
            "family": family_records.to_record(self.family),
            "encoding": saving.encoding_record(self._encoding),
            "facts": saving.plain_fields(self._facts),
            "coefficients": to_plain(self._coefficients),
            "errors": to_plain(self._errors),
        }

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], functions: Mapping[str, Any]) -> PenalizedFit:
        encoding = saving.encoding_from(record["encoding"], functions)
        coefficients = from_plain(record["coefficients"]).reshape(len(encoding.column_names))
        facts = saving.from_fields(PenalizedFacts, record["facts"])
        family = family_records.from_record(record["family"], functions)
        return cls(coefficients, from_plain(record["errors"]), facts, family, encoding)


def penalty_name(l1_ratio: float) -> str:
    return {0.0: "Ridge", 1.0: "Lasso"}.get(l1_ratio, "Elastic net")


def why_no_tests(l1_ratio: float) -> str:
    if l1_ratio:
        return (
            "there are no standard errors or p-values: the penalty chose the coefficients and "
            "shrank them, so the usual ones would not hold. For tests, fit the chosen terms to "
            "other data."
        )
    return (
        "there are no p-values or intervals: ridge estimates are biased toward zero, and their "
        "standard errors do not show that."
    )
