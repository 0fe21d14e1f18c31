"""The multinomial logit model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from glmfast import _core
from glmfast._types import Floats, Indices
from glmfast.design.inputs import Encoding, Inputs
from glmfast.distributions.base import MeanSums, Quantity
from glmfast.distributions.classes import ClassDistribution, require_classes
from glmfast.errors import InputError, Note, did_you_mean
from glmfast.families import links
from glmfast.fitting.joint import Response, weighted_rows
from glmfast.fitting.joint_model import fit_formulas
from glmfast.records.checks import COUNT, LEVEL, Section, require, tuple_of
from glmfast.results.abilities import REGULAR, Kind
from glmfast.results.class_fit import ClassFit
from glmfast.solver.joint_problem import JointObjective, Kernel


def multinomial(
    formula: str, data: Any, *, baseline: Any = None, **fit_options: Any
) -> MultinomialFit:
    """Model the log odds of each class against a baseline.

    Parameters
    ----------
    formula
        With a column of labels on the left, or a column of counts for each class: ``a + b + c ~
        x``.
    data
        A table in memory, as in `glm`.
    baseline
        By default the first class.
    **fit_options
        `freq_weights`, `var_weights`, `missing`, `functions` and `max_coefficients` as in `glm`;
        `start_params`, `maxiter`, `tol`, `cov_type`, `cov_kwds`, `use_t`, `convention`, `threads`
        and `progress` as in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.multinomial("y ~ 1", {"y": list("abbcccc")}).params.round(4).to_dict()
    {'b:Intercept': 0.6931, 'c:Intercept': 1.3863}
    """
    prepare = partial(read_classes, baseline)
    return fit_formulas(MultinomialFit, prepare, [(formula, {})], data, fit_options, classes=True)


def read_classes(baseline: Any, formulas: Sequence[Inputs]) -> Response:
    (inputs,) = formulas
    if inputs.offset is not None:
        raise InputError(
            "a multinomial model takes no offset, as it is not clear whose it would be."
        )
    classes, values = list(inputs.classes), inputs.response.values
    if baseline is not None and baseline not in classes:
        raise InputError(
            f"the baseline {baseline!r} is no class with rows. {did_you_mean(baseline, classes)}"
        )
    trials = None
    if values.ndim == 2:
        rule = "a count cannot be negative"
        inputs.labels.refuse(inputs.response, values < 0, rule, "Correct those rows.")
        trials = values.sum(axis=1)
        values = values / np.maximum(trials, 1e-300)[:, np.newaxis]
    rows = weighted_rows(inputs, values, trials)
    require_classes(inputs.response.name, classes, rows)
    first = 0 if baseline is None else classes.index(baseline)
    note = Note(f"Coefficients are on the log odds of each class against {classes[first]!r}.")
    return Response(Multinomial(classes, first), rows, [note])


class Multinomial(ClassDistribution):
    """A predictor for each class but the baseline: its log odds against that."""

    name = title = "multinomial"
    link = links.Logit()
    form_schema = Section(classes=tuple_of(LEVEL), baseline=COUNT)

    def __init__(self, classes: Sequence[Any], baseline: int) -> None:
        super().__init__(classes)
        require(baseline < len(classes), "its baseline is not among its classes")
        self.baseline, self._others = baseline, np.delete(np.arange(len(classes)), baseline)

    @property
    def form(self) -> dict[str, Any]:
        return {"classes": self.classes, "baseline": self.baseline}

    def described(self) -> list[tuple[str, str]]:
        baseline = str(self.classes[self.baseline])
        return [("Classes", f"{len(self.classes):,}"), ("Baseline", baseline)]

    def n_parameters(self, widths: Sequence[int]) -> int:
        return len(self._others) * widths[0]

    def positions(self, widths: Sequence[int]) -> list[Indices]:
        return [np.arange(self.n_parameters(widths)).reshape(len(self._others), -1)]

    def names(self, encodings: Sequence[Encoding]) -> list[str]:
        columns = encodings[0].column_names
        return [f"{self.classes[k]}:{column}" for k in self._others for column in columns]

    def starts(self, objective: JointObjective) -> Iterator[Floats]:
        yield np.zeros(objective.n_parameters)

    def kernel(self, response: Floats) -> Kernel:
        model = _core.JointModel(response, len(self.classes), self.baseline)
        return lambda _: model

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        others = [self.classes[k] for k in self._others]
        return {**super().quantities, "linear": Quantity(links.Identity(), others)}

    def predict(self, which: str, eta: Floats) -> Floats:
        return eta if which == "linear" else super().predict(which, eta)

    def chances(self, eta: Floats) -> Floats:
        chances, log_total = _other_chances(eta)
        return np.insert(chances, self.baseline, np.exp(-log_total), axis=0)

    def mean_sums(self, eta: Floats, weights: Floats) -> MeanSums:
        chances = self.chances(eta)
        same = np.equal.outer(np.arange(len(chances)), self._others)[:, :, np.newaxis]
        jacobian = (weights * chances)[:, np.newaxis] * (same - chances[self._others])
        return MeanSums(np.einsum("kn,n", chances, weights), jacobian, np.empty((len(chances), 0)))


def _other_chances(eta: Floats) -> tuple[Floats, Floats]:
    """Of each class but the baseline; and minus the logarithm of the baseline's."""
    largest = eta.max(axis=0, initial=0) if not eta.max(initial=0) < 500 else 0.0
    odds = np.exp(eta - largest)
    total = odds.sum(axis=0) + np.exp(-largest)
    odds /= total
    return odds, np.log(total) + largest


class MultinomialFit(ClassFit):
    """The result of `multinomial`. A coefficient is named ``class:column``."""

    _kind = Kind("multinomial", "Multinomial logit model", REGULAR)
    _distribution = Multinomial

    @property
    def baseline(self) -> Any:
        others = self.params_by_class.columns.tolist()
        return next(level for level in self.classes if level not in others)

    @property
    def params_by_class(self) -> Any:
        """The coefficients, with a row per column of the design and a column per class."""
        import pandas as pd

        parts = self._parts
        (predictor,), others = parts.predictors, parts.distribution.quantities["linear"].columns
        table = predictor.coefficients(parts.estimates.reported)
        return pd.DataFrame(table, list(predictor.encoding.column_names), others)

    def predict(  # type: ignore[override]
        self, new: Any = None, *, which: str = "probabilities", unseen: str = "raise"
    ) -> Any:
        """For new rows, or else the fitted ones: the ``"probabilities"`` of each class, the
        likeliest ``"class"``, the ``"mean"`` of classes that are numbers, or the ``"linear"`` log
        odds. `unseen` is as in `Fit.predict`."""
        return self._predict(which, new, None, unseen)
