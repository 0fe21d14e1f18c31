"""Stepwise search among terms, by AIC or BIC."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from glmfast import options
from glmfast.errors import ConvergenceWarning, InputError, listing, warn
from glmfast.inference.scopes import ColumnScope, FormulaScope, Scope, TermSet
from glmfast.progress import advance, tracking
from glmfast.results.estimator import Trial
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts

Choice = tuple[TermSet, ...]  # for each formula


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
    has the options of `fit`, and a table of the steps as its `path`, whose `deviance` is −2 times
    the log-likelihood for any but a GLM. Its p-values do not allow for the search. During it, an
    estimated dispersion comes from the deviance; one that was asked of counts stays that of `fit`,
    which gives the quasi-AIC.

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
        always stays. For a fit of arrays, lists of its columns' names. In a model of two formulas
        it is the first's scope, and the second is searched among its own terms.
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
    parts = parts_of(fit, "gf.step")
    training, estimator = parts.in_memory("gf.step"), parts.estimator
    if not estimator.maximizes_likelihood or math.isnan(estimator.llf):
        raise InputError(
            "gf.step needs a maximised likelihood, which quasi and Firth fits lack. Search with "
            "the plain family or the negative binomial, or use gf.anova."
        )
    lower, upper = _bounds(scope)
    scopes: list[Scope] = [
        FormulaScope(training, k, *((lower, upper) if k == 0 else (None, None)))
        for k in range(len(training.specifications))
    ] or [ColumnScope(training.inputs[0], lower, upper)]
    from_nothing = direction == "forward" and upper is None
    start = tuple(own.fixed if from_nothing else own.fitted for own in scopes)
    if not scopes[0].fixed <= start[0]:
        raise InputError(
            "the lower scope has terms that the fit lacks. Start from a fit with them."
        )
    search = _Search(parts, scopes, direction, criterion)
    with tracking("Searching", "models", progress):
        best, path = search.run(start)
    if isinstance(first := scopes[0], ColumnScope):
        chosen = estimator.fit_columns(first.chosen(best[0]))
    else:
        pairs = zip(scopes, best, strict=True)
        chosen = estimator.fit_formulas([own.chosen(terms) for own, terms in pairs])
    chosen.path = pd.DataFrame(path, columns=["change", "df_resid", "deviance", criterion])
    return chosen


def _bounds(scope: Any) -> tuple[Any, Any]:
    if not isinstance(scope, Mapping):
        return None, scope
    for key in scope:
        options.one_of("a key of scope", key, ("lower", "upper"))
    return scope.get("lower"), scope.get("upper")


@dataclass(frozen=True)
class _Search:
    parts: Parts
    scopes: Sequence[Scope]
    direction: str
    criterion: str

    def run(self, current: Choice) -> tuple[Choice, list[tuple[Any, ...]]]:
        """The best choice, and a row of the table for each step toward it."""
        names, estimates = self.parts.labels, self.parts.estimates
        known = dict(zip(names, estimates.coefficients, strict=True))
        best = self._trial(current, Trial({} if len(estimates.separated) else known, 0, 0, 0))
        path, failed = [self._row("start", best)], []
        while True:
            found = None
            for change, choice in self._moves(current):
                if (trial := self._trial(choice, best)) is None:
                    failed.append(change)
                elif found is None or self._value(trial) < self._value(found[2]):
                    found = change, choice, trial
                advance("models")
            if found is None:
                break
            # On a tie the smaller model wins, which also keeps the search from cycling.
            slack = 1e-7 if found[0].startswith("-") else -1e-6
            if best is not None and self._value(found[2]) > self._value(best) + slack:
                break
            change, current, best = found
            path.append(self._row(change, best))
        if failed:
            warn(
                f"These steps gave no converged fit and were skipped: {listing(failed)}.",
                ConvergenceWarning,
            )
        return current, path

    def _moves(self, current: Choice) -> Iterator[tuple[str, Choice]]:
        for k, (scope, predictor) in enumerate(
            zip(self.scopes, self.parts.predictors, strict=True)
        ):
            for sign, term, terms in scope.moves(current[k], self.direction):
                yield (
                    f"{sign} {predictor.prefix}{term.name}",
                    (*current[:k], terms, *current[k + 1 :]),
                )

    def _trial(self, choice: Choice, near: Trial | None) -> Trial | None:
        inputs = [scope.inputs(terms) for scope, terms in zip(self.scopes, choice, strict=True)]
        return self.parts.estimator.trial(inputs, near)

    def _value(self, trial: Trial) -> float:
        facts = self.parts.facts
        penalty = 2 if self.criterion == "aic" else math.log(facts.n_observations)
        return penalty * (trial.rank + self.parts.n_parameters - facts.rank) - 2 * trial.llf

    def _row(self, change: str, trial: Trial | None) -> tuple[Any, ...]:
        if trial is None:
            return change, math.nan, math.nan, math.nan
        df_resid = self.parts.facts.n_observations - trial.rank
        return change, df_resid, trial.deviance, self._value(trial)
