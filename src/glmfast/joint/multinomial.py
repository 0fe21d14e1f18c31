"""The multinomial logit model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.design.inputs import Inputs
from glmfast.errors import InputError, Note, did_you_mean, listing
from glmfast.joint.classes import Multinomial, class_chances
from glmfast.joint.fit import JointFit
from glmfast.joint.fitting import JointOptions, Specified, fit_joint, read_formulas, weighted_rows
from glmfast.joint.problem import Block, JointObjective, Problem
from glmfast.results.cluster_sums import Clusters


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
        `maxiter`, `cov_type`, `cov_kwds`, `convention`, `threads` and `progress` as in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.multinomial("y ~ 1", {"y": list("abbcccc")}).params.round(4).to_dict()
    {'b:Intercept': 0.6931, 'c:Intercept': 1.3863}
    """
    chosen = JointOptions.of(fit_options)
    (inputs,), ways = read_formulas([(formula, {})], data, chosen, classes=True)
    return fit_multinomial(inputs, ways, baseline, chosen)


def fit_multinomial(
    inputs: Inputs, ways: Sequence[Clusters], baseline: Any, chosen: JointOptions
) -> MultinomialFit:
    if inputs.offset is not None:
        raise InputError(
            "a multinomial model takes no offset, as it is not clear whose it would be."
        )
    classes, values = list(inputs.classes), inputs.response.values
    if baseline is not None and baseline not in classes:
        raise InputError(
            f"the baseline {baseline!r} is no class with rows. {did_you_mean(baseline, classes)}"
        )
    first = 0 if baseline is None else classes.index(baseline)
    if values.ndim == 2:
        inputs.labels.refuse(
            inputs.response, values < 0, "a count cannot be negative", "Correct those rows."
        )
        trials = values.sum(axis=1)
        shares = np.delete(values, first, axis=1) / np.maximum(trials, 1e-300)[:, np.newaxis]
        rows = weighted_rows(inputs, shares, None, trials)
        sizes = rows.prior_weights @ (values / np.maximum(trials, 1e-300)[:, np.newaxis])
    else:
        rows = weighted_rows(
            inputs, np.where(values == first, -1.0, values - (values > first)), None
        )
        sizes = np.bincount(values.astype(np.int64), rows.weights, len(classes))
    require_classes(inputs.response.name, classes, sizes)
    others, columns = classes[:first] + classes[first + 1 :], inputs.encoding.column_names
    places = np.arange(len(others) * len(columns)).reshape(len(others), -1)
    blocks = tuple(Block(0, own, (k,)) for k, own in enumerate(places))
    specified = Specified(
        Problem(Multinomial(), rows, (inputs.design,), (True,), blocks),
        _starts,
        [f"{level}:{column}" for level in others for column in columns],
        {"classes": tuple(classes), "baseline": first},
        [Note(f"Coefficients are on the log odds of each class against {classes[first]!r}.")],
    )
    return fit_joint(MultinomialFit, specified, [inputs], ways, chosen)


def require_classes(name: str, classes: Sequence[Any], sizes: Any) -> None:
    if len(classes) < 2:
        raise InputError(
            f"{name!r} has only the class {classes[0]!r}, so there is nothing to model."
        )
    if empty := [repr(level) for level, size in zip(classes, sizes, strict=True) if not size]:
        raise InputError(
            f"{name!r} has no observations of {listing(empty)}, so their chance cannot be "
            "estimated. Remove that class, or merge it with another."
        )


def _starts(objective: JointObjective) -> Iterator[Floats]:
    yield np.zeros(objective.structure.shape[1])


class ClassFit(JointFit):
    """A fit whose response is one of several classes."""

    @property
    def classes(self) -> list[Any]:
        return list(self._facts.form["classes"])

    @property
    def _outcomes(self) -> Sequence[Any]:
        return self.classes

    def _predicted(self, chances: Floats, index: Any, which: str) -> Any:
        import pandas as pd

        table = pd.DataFrame(chances.T, index, self.classes)
        if which == "probabilities":
            return table
        if which == "class":
            best = pd.Series(table.columns[np.nan_to_num(chances).argmax(axis=0)], index)
            return best.where(~np.isnan(chances[0]))
        if table.columns.dtype.kind not in "biuf":
            raise InputError(
                "classes that are not numbers have no mean. Use which='probabilities'."
            )
        return pd.Series(table.columns.to_numpy(np.float64) @ chances, index)


class MultinomialFit(ClassFit):
    """The result of `multinomial`. A coefficient is named ``class:column``."""

    _kind, _title = "multinomial", "Multinomial logit model"

    @property
    def baseline(self) -> Any:
        return self.classes[self._facts.form["baseline"]]

    @property
    def params_by_class(self) -> Any:
        """The coefficients, with a row per column of the design and a column per class."""
        import pandas as pd

        others = [level for level in self.classes if level != self.baseline]
        return pd.DataFrame(
            self.params.to_numpy()[self._places(0)].T, list(self._encodings[0].column_names), others
        )

    def predict(self, new: Any = None, *, which: str = "probabilities") -> Any:
        """For new rows, or else the fitted ones: the ``"probabilities"`` of each class, the
        likeliest ``"class"``, the ``"mean"`` of classes that are numbers, or the ``"linear"`` log
        odds."""
        import pandas as pd

        which = options.one_of("which", which, ("probabilities", "class", "mean", "linear"))
        eta, index = self._predictors(0, new)
        if which == "linear":
            return pd.DataFrame(eta.T, index, self.params_by_class.columns)
        return self._predicted(self._chances(eta), index, which)

    def _chances(self, eta: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            chances, log_total = class_chances(eta)
        return np.insert(chances, self._facts.form["baseline"], np.exp(-log_total), axis=0)

    def _places(self, formula: int) -> Indices:
        return np.arange(len(self._labels)).reshape(len(self.classes) - 1, -1)

    def _averages(self, eta: list[Floats], weights: Floats) -> tuple[Floats, list[Floats], Floats]:
        chances = self._chances(eta[0])
        others = np.delete(np.arange(len(self.classes)), self._facts.form["baseline"])
        same = np.equal.outer(np.arange(len(chances)), others)[:, :, np.newaxis]
        slopes = (weights * chances)[:, np.newaxis] * (same - chances[others])
        return (
            np.einsum("kn,n", chances, weights),
            [slopes],
            np.zeros((len(chances), len(self._labels))),
        )

    def _described(self) -> list[tuple[str, str]]:
        return [("Classes", f"{len(self.classes):,}"), ("Baseline", str(self.baseline))]

    @property
    def _link_name(self) -> str:
        return "logit"
