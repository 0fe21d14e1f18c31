"""One point of a penalised path."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast.caching import cached_property
from glmfast.errors import InputError, NotApplicable
from glmfast.families import Family
from glmfast.fitting.null_model import null_deviance
from glmfast.results.abilities import Kind, Trait
from glmfast.results.description import penalty_name, why_no_tests
from glmfast.results.estimator import Estimator
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.results.summary import Summary
from glmfast.solver.rows import Rows


class PenalizedEstimator(Estimator):
    maximizes_likelihood = False

    def __init__(self, rows: Rows, family: Family) -> None:
        self._rows, self._family = rows, family

    @cached_property
    def null_deviance(self) -> float:
        return null_deviance(self._rows, self._family, intercept=True)


class PenalizedFit(Fit):
    """A model at one alpha. It has all of a `Fit` that needs no tests or likelihood.

    Attributes
    ----------
    alpha, l1_ratio, converged
        The penalty, and whether the optimality conditions hold.
    effective_df
        For ridge, the trace of the hat matrix; otherwise the coefficients that are not zero.

    Examples
    --------
    >>> import glmfast as gf
    >>> model = gf.GLM.from_formula("y ~ x", {"y": [0, 4], "x": [-1, 1]})
    >>> gf.elastic_net(model, [0.5]).at(0.5).params.round(6).tolist()
    [2.0, 1.5]
    """

    _kind = Kind(
        "penalized",
        "Penalised fit",
        frozenset({Trait.RESPONSE, Trait.FAMILY, Trait.MEAN, Trait.ORDER, Trait.COUNTS}),
        "Use its refit(), which has no penalty. ",
    )

    def __init__(self, parts: Parts, model: Any = None) -> None:
        super().__init__(parts, model)
        facts = parts.facts
        self.alpha, self.l1_ratio = facts.penalty, facts.l1_ratio
        self.effective_df = facts.effective_df
        self.df_resid = facts.n_observations - facts.effective_df

    @property
    def bse(self) -> Any:
        """Of a ridge fit: how much the estimates vary, which says nothing of their bias."""
        if self._parts.estimates.covariance.errors() is None:
            raise NotApplicable(why_no_tests(self.l1_ratio))
        return super().bse

    @property
    def pvalues(self) -> Any:
        """There are none; asking says why."""
        raise NotApplicable(why_no_tests(self.l1_ratio))

    def refit(self, **fit_options: Any) -> Fit:
        """The fit without a penalty, of the terms that have a coefficient other than zero.

        It takes the options of `GLM.fit`. Its p-values do not allow for the selection.
        """
        parts = self._parts
        terms, coefficients = parts.predictors[0].encoding.terms, parts.estimates.coefficients
        kept = [
            term for term in terms if not term.factors or coefficients[list(term.columns)].any()
        ]
        if not kept:
            raise InputError("every coefficient is zero, so there is nothing to fit again.")
        parts.trained("refit")
        return self.model._with_terms(kept).fit(**fit_options)

    def summary(self, *, fold: bool = True) -> Summary:  # type: ignore[override]
        """The penalty, and the coefficients that are not zero."""
        return super().summary(fold=fold)

    def __repr__(self) -> str:
        count = np.count_nonzero(self._parts.estimates.coefficients)
        return (
            f"<{penalty_name(self.l1_ratio)} fit of {self._parts.facts.response_name!r} at alpha "
            f"{self.alpha:.4g}: {count:,} coefficients are not zero>"
        )
