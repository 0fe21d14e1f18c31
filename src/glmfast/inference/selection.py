"""Stepwise search among terms, by AIC or BIC."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmfast import options
from glmfast.design.arrays import narrowed
from glmfast.design.inputs import Inputs, Term
from glmfast.errors import ConvergenceWarning, InputError, known_name, listing, warn
from glmfast.models.data import Prepared
from glmfast.models.fitting import fit_rows
from glmfast.models.glm import GLM, callers_names
from glmfast.progress import advance, tracking
from glmfast.results.fit import Fit, require_fit
from glmfast.results.sandwich import CovarianceChoice

Factors = frozenset[str]  # a term, whatever the order of its factors
Model = frozenset[Factors]


def step(
    fit: Fit,
    criterion: str = "aic",
    direction: str = "both",
    scope: Any = None,
    *,
    progress: bool | str = "auto",
) -> Fit:
    """Add or drop one term at a time while that lowers the criterion, on the rows of `fit`.

    A term stays while another contains it, and enters only after those it contains. The result
    has the options of `fit`, and a table of the steps as its `path`. Its p-values do not allow for
    the search. During it, an estimated dispersion comes from the deviance; one that was asked of
    counts stays that of `fit`, which gives the quasi-AIC.

    Parameters
    ----------
    fit
        The model to start from. Going forward without a scope, the start is its intercept.
    criterion
        ``"aic"`` or ``"bic"``.
    direction
        ``"both"``, ``"backward"`` or ``"forward"``.
    scope
        The largest model as a formula, such as ``"~ (a + b + c)**2"``, in which a dot stands for
        the fit's terms; by default those. Or ``{"lower": ..., "upper": ...}``, where `lower`
        always stays. For a fit of arrays, lists of its columns' names.
    progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [1, 3, 2, 8, 9, 11], "x": [1, 2, 3, 4, 5, 6], "z": [1, 0, 1, 1, 0, 1]}
    >>> gf.step(gf.glm("y ~ x + z", data, "poisson")).path["change"].tolist()
    ['start', '- z']
    """
    import pandas as pd

    criterion = options.one_of("criterion", criterion, ("aic", "bic"))
    direction = options.one_of("direction", direction, ("both", "backward", "forward"))
    require_fit(fit, "gf.step")._trained_in_memory("gf.step").check_unchanged()
    if fit._facts.firth or math.isnan(fit.llf):
        raise InputError(
            "gf.step needs a maximised likelihood, which quasi and Firth fits lack. Search with "
            "the plain family or the negative binomial, or use gf.anova."
        )
    lower, upper = _bounds(scope)
    space = _Columns(fit, upper) if fit.model.formula is None else _Formula(fit, upper)
    current = frozenset(term.factors for term in fit._encoding.terms)
    fixed = (current & {frozenset()}) | space.named(lower)
    if direction == "forward" and upper is None:
        current = fixed
    if not fixed <= current:
        raise InputError(
            "the lower scope has terms that the fit lacks. Start from a fit with them."
        )
    best = _trial(fit, space.inputs(current), fit)
    path, failed = [("start", best)], []
    with tracking("Searching", "models", progress):
        while True:
            trials = []
            for change, model in _moves(space.terms, current, fixed, direction):
                trial = _trial(fit, space.inputs(model), best)
                if trial is not None:
                    trials.append((getattr(trial, criterion), change, model, trial))
                else:
                    failed.append(change)
                trials = sorted(trials, key=lambda item: item[0])[:1]
                advance("models")
            # On a tie the smaller model wins, which also keeps the search from cycling.
            level = math.inf if best is None else getattr(best, criterion)
            if not trials or trials[0][0] > level + (1e-7 if trials[0][1][0] == "-" else -1e-6):
                break
            _, change, current, best = trials[0]
            path.append((change, best))
    if failed:
        warn(
            f"These steps gave no converged fit and were skipped: {listing(failed)}.",
            ConvergenceWarning,
        )
    chosen = space.model(current).fit(**fit._options.given)
    names = ["df_resid", "deviance", criterion]
    steps = [
        (change, *(getattr(model, name, math.nan) for name in names)) for change, model in path
    ]
    chosen.path = pd.DataFrame(steps, columns=["change", *names])
    return chosen


def _bounds(scope: Any) -> tuple[Any, Any]:
    if not isinstance(scope, Mapping):
        return None, scope
    for key in scope:
        options.one_of("a key of scope", key, ("lower", "upper"))
    return scope.get("lower"), scope.get("upper")


def _moves(
    terms: Sequence[Term], current: Model, fixed: Model, direction: str
) -> Iterator[tuple[str, Model]]:
    for term in terms:
        own = term.factors
        if own in current:
            contained = any(own < other for other in current)
            if direction != "forward" and own not in fixed and not contained and len(current) > 1:
                yield f"- {term.name}", current - {own}
        elif direction != "backward" and all(
            t.factors in current for t in terms if t.factors < own
        ):
            yield f"+ {term.name}", current | {own}


def _trial(fit: Fit, inputs: Inputs, near: Fit | None) -> Fit | None:
    """Without warnings or a robust covariance, as only its likelihood matters."""
    known = (
        {} if near is None else dict(zip(near._labels, near._estimates.coefficients, strict=True))
    )
    start = np.array([known.get(name, 0.0) for name in inputs.encoding.column_names])
    guess = start if near is not None and not near.separated else None
    # Pearson's dispersion is far from the likelihood's peak on heavy tails, where a small change
    # in it would outweigh a term. A count's likelihood is divided by one dispersion for all models.
    scale = "dev" if fit._facts.scale_estimated and fit.family._has_dispersion else fit.scale
    chosen = replace(fit._options, start=guess, scale=scale, covariance=CovarianceChoice())
    rows = fit._trained_in_memory("gf.step").rows.with_design(inputs.design)
    prepared = Prepared(rows, inputs.encoding, inputs.response.name, len(rows), (), inputs)
    try:
        trial = fit_rows(prepared, fit.model.family, chosen, None)[0]
    except InputError:
        return None
    return trial if trial.converged and math.isfinite(trial.aic) else None


class _Columns:
    """The models that some of a matrix's columns give."""

    def __init__(self, fit: Fit, upper: Any) -> None:
        self._fit, self.terms = fit, list(fit._encoding.terms)
        if upper is not None:
            raise InputError(
                "a fit of arrays has no further columns. Give only scope={'lower': ...}."
            )

    def named(self, names: Any) -> Model:
        known = {term.name: term.factors for term in self.terms}
        names = [names] if isinstance(names, str) else names or ()
        return frozenset(known[known_name("column", name, known)] for name in names)

    def inputs(self, model: Model) -> Inputs:
        columns = [term.columns[0] for term in self.terms if term.factors in model]
        return narrowed(self._fit._trained_in_memory("gf.step").inputs, columns)

    def model(self, model: Model) -> GLM:
        return self._fit.model._with_terms([term for term in self.terms if term.factors in model])


class _Formula:
    """The models that some of a formula's terms give. Each has the coding of its own formula."""

    _widest: Any  # the inputs of the largest

    def __init__(self, fit: Fit, upper: str | None) -> None:
        from glmfast.formulas.expressions import Expression

        self._fit, self._frame = fit, fit.model._data.frame
        old, labels = fit.model._specification, fit._trained_in_memory("gf.step").labels
        products = {frozenset(term): term for term in old.formula.terms}
        for term in self._parse(upper):
            products.setdefault(frozenset(term), term)
        self._products = sorted(
            (p for p in products.values() if p or () in old.formula.terms), key=len
        )
        new = {atom for term in self._products for atom in term}.difference(old.expressions)
        bound = {atom: Expression.bind(atom, self._frame, callers_names(None)) for atom in new}
        self._specification = replace(
            old, expressions={**old.expressions, **bound}, unused=labels.dropped()
        )
        self._widest = self.model(frozenset(map(_factors, self._products)))._data.prepared().inputs
        if lost := labels.n_used - self._widest.labels.n_used:
            raise InputError(
                f"the scope's columns have missing values in {lost:,} of the fit's rows. Drop "
                "those rows and fit again, so that every model has the same rows."
            )
        self._layout: Any = self._widest.encoding.layout
        self.terms = list(self._layout.terms)
        self._values = {
            atom: predictor.expression.evaluate(self._widest.columns, self._widest.labels)
            for atom, predictor in self._layout.predictors.items()
        }

    def named(self, formula: str | None) -> Model:
        return frozenset(_factors(term) for term in self._parse(formula) if term)

    def inputs(self, model: Model) -> Inputs:
        layout = replace(self._layout, products=self._chosen(model))
        encoding = replace(self._widest.encoding, layout=layout)
        design = layout.design(self._values, self._widest.labels)
        return replace(self._widest, design=design, encoding=encoding)

    def model(self, model: Model) -> GLM:
        specification = self._specification.with_terms(self._chosen(model))
        return GLM._of_specification(specification, self._frame, self._fit.model.family)

    def _chosen(self, model: Model) -> tuple[Any, ...]:
        return tuple(product for product in self._products if _factors(product) in model)

    def _parse(self, scope: str | None) -> tuple[Any, ...]:
        from glmfast.formulas.parsing import parse

        if scope is None:
            return ()
        old = self._fit.model._specification.formula
        own = [term for term in old.terms if term]
        formula = parse(
            scope.rpartition("~")[2] if isinstance(scope, str) else scope, lambda _: own
        )
        if not set(formula.offsets) <= set(old.offsets):
            raise InputError("a scope cannot add an offset. Put it in the fit's formula.")
        return formula.terms


def _factors(product: Any) -> Factors:
    return frozenset(atom.text for atom in product)
