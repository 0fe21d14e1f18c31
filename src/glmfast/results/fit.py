"""A fitted model of any kind."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.inputs import RowLabels
from glmfast.distributions.base import Distribution
from glmfast.distributions.family import FamilyDistribution
from glmfast.errors import InputError, warn_of
from glmfast.families import Family
from glmfast.results import batches, rsquared, saving
from glmfast.results.abilities import REGULAR, Kind, Trait
from glmfast.results.coefficients import Coefficients
from glmfast.results.description import summarize
from glmfast.results.new_rows import (
    UNSEEN,
    Shifts,
    averaged_means,
    encoding_for,
    in_given_rows,
    linear_predictors,
    read_new_rows,
    read_random,
)
from glmfast.results.parts import Parts, as_pandas
from glmfast.results.prediction import Prediction
from glmfast.results.single_rows import SingleRows
from glmfast.results.summary import Summary
from glmfast.sources.opening import is_dask, open_source


class Fit(Coefficients):
    """A fitted model: estimates, Wald inference, prediction and a summary.

    Every kind of model gives one. What has no meaning for a kind raises `InputError`.

    Attributes
    ----------
    model
        What was fitted, such as the `GLM`; None for a loaded model.
    converged
        Whether the optimum was reached.
    scale
        The dispersion behind the standard errors.
    nobs, df_model, df_resid
        The rows with a positive weight, and the degrees of freedom.
    effective_df
        The number of estimated coefficients, where a smooth counts by how much it bends.
    shape_se
        The standard error of a family's estimated `alpha` or `var_power`; otherwise NaN.
    notes
        Every warning and decision, as sentences.
    path
        The steps by which `glmfast.step` chose this model; otherwise None.
    fit_history
        The number of steps (``"iteration"``), the ``"distance"`` to the optimum in standard errors
        before each and at the end, and the ``"deviance"`` wherever it was computed on all rows.
        With an estimated shape, the last two are those at its final value.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 3, 4, 8], gf.add_constant([0, 0, 1, 1]), "poisson").fit()
    >>> fit.predict([[1, 0], [1, 1]]).round(6)
    array([2., 6.])
    """

    # A subclass that sets these two is a kind of model, which `glmfast.load` then knows.
    _kind: ClassVar[Kind] = Kind(
        "glm",
        "Generalized linear model",
        REGULAR | {Trait.FAMILY, Trait.MEAN, Trait.ORDER, Trait.COUNTS},
    )
    _distribution: ClassVar[type[Distribution]] = FamilyDistribution

    def __init__(self, parts: Parts, model: Any = None) -> None:
        facts = parts.facts
        self._parts, self.model = parts, model
        self.path: Any = None
        self.converged, self.cov_type = facts.converged, facts.cov_type
        self.scale, self.shape_se = facts.scale, facts.shape_se
        self.nobs, self.df_model, self.df_resid = facts.n_rows, parts.df_model, facts.df_resid
        self.effective_df = facts.rank - (0 if parts.random is None else parts.shrunk_df)
        self.notes = [note.text for note in facts.notes]
        self.fit_history: dict[str, Any] = {
            "iteration": facts.iterations,
            "deviance": list(facts.deviances),
            "distance": list(facts.distances),
        }

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            KINDS[cls._kind.name] = cls

    def __repr__(self) -> str:
        parts = self._parts
        what = f"{parts.kind.title} of {parts.facts.response_name!r}"
        if parts.has(Trait.FAMILY):
            title, link = parts.distribution.title, parts.distribution.link.name
            what = f"{title} fit of {parts.facts.response_name!r}, {link} link"
        return f"<{what}: {len(parts.labels):,} coefficients, {self.nobs:,} rows>"

    def summary(self, alpha: float = 0.05, *, fold: bool = True) -> Summary:
        """The fit as a table, with intervals at the level 1 − alpha. Unless `fold` is False, a
        factor with over 40 coefficients shows only its first few."""
        return summarize(self._parts, alpha, options.flag("fold", fold))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, without its training rows. `glmfast.load` reads it back.

        The file is replaced whole or not at all. A read-only file raises PermissionError.
        """
        saving.save(self._parts, path)

    def with_covariance(self, cov_type: str, cov_kwds: Mapping[str, Any] | None = None) -> Self:
        """A new fit with the same estimates and another covariance, as in `GLM.fit`.

        No row can be dropped now, so every row in use needs its cluster, stratum or time.
        """
        parts = self._parts_for("fit.with_covariance")
        training = parts.trained("another covariance")
        changed = parts.estimator.with_covariance(training, cov_type, cov_kwds)
        warn_of([note for note in changed.facts.notes if note not in parts.facts.notes])
        return type(self)(changed, self.model)

    def without_data(self) -> Self:
        """A new fit that is as small as a loaded one, and has only what that has."""
        return type(self)(saving.without_data(self._parts))

    # Totals.

    @cached_property
    def family(self) -> Family:
        """The family, with its estimated `alpha` or `var_power`."""
        return self._parts_for("fit.family").family.family

    @cached_property
    def deviance(self) -> float:
        return self._parts_for("fit.deviance").facts.deviance

    @cached_property
    def pearson_chi2(self) -> float:
        return self._parts_for("fit.pearson_chi2").facts.pearson_chi2

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept and the offset."""
        return self._parts_for("fit.null_deviance").estimator.null_deviance

    @cached_property
    def llf(self) -> float:
        """The log-likelihood; NaN for a quasi family."""
        return self._parts_for("fit.llf").estimator.llf

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of the null model, which estimates its own `alpha` or `var_power`."""
        return self._parts_for("fit.llnull").estimator.llnull

    @property
    def aic(self) -> float:
        return self._parts_for("fit.aic").aic

    @property
    def bic(self) -> float:
        return self._parts_for("fit.bic").bic

    bic_llf = bic

    @property
    def bic_deviance(self) -> float:
        size = self._parts_for("fit.bic").facts.n_observations
        return self.deviance - self.df_resid * math.log(size)

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """How far the model improves on the null model.

        Parameters
        ----------
        kind
            ``"cox_snell"`` (or ``"cs"``), ``"nagelkerke"``, ``"mcfadden"`` (or ``"mcf"``),
            ``"mcfadden_adjusted"``, or ``"deviance"`` for the share of deviance explained.
            The model and the null model each have their own dispersion and shape.
        """
        kind = rsquared.read_kind(kind)
        if kind == "deviance":
            return 1 - self.deviance / self.null_deviance if self.null_deviance else math.nan
        return rsquared.of_likelihoods(kind, self._parts_for("fit.pseudo_rsquared"))

    # A value for each training row.

    @cached_property
    def fittedvalues(self) -> Any:
        """The fitted mean of each row; for classes, a table of their probabilities."""
        return self._parts.by_row(self._parts.distribution.mean(self._eta))

    @property
    def mu(self) -> Any:
        return self.fittedvalues

    @cached_property
    def resid_response(self) -> Any:
        """y − μ. As in statsmodels, a binomial response of two columns has it in successes."""
        parts, residuals = self._parts, self._residuals("response")
        if parts.has(Trait.FAMILY) and parts.facts.convention == "statsmodels":
            assert parts.training is not None
            if (trials := parts.training.rows.trials) is not None:
                residuals *= trials
        return parts.by_row(residuals)

    @cached_property
    def resid_pearson(self) -> Any:
        """(y − μ) · √(weight / V(μ))."""
        return self._parts.by_row(self._residuals("pearson"))

    @cached_property
    def resid_deviance(self) -> Any:
        """The signed square root of each row's deviance."""
        return self._parts.by_row(self._residuals("deviance"))

    @cached_property
    def resid_working(self) -> Any:
        """(y − μ) · dη/dμ."""
        return self._parts.by_row(self._residuals("working"))

    @cached_property
    def resid_anscombe(self) -> Any:
        """Residuals on the scale that makes the response most nearly normal, divided by √scale."""
        with np.errstate(all="ignore"):
            return self._parts.by_row(self._residuals("anscombe") / np.sqrt(self.scale))

    @cached_property
    def _eta(self) -> Floats:
        return self._parts.fitted_predictors(self._parts.in_memory("fitted values and residuals"))

    def _residuals(self, kind: str) -> Floats:
        parts, eta = self._parts_for(f"fit.resid_{kind}"), self._eta
        assert parts.training is not None
        return parts.distribution.residuals(kind, parts.training.rows, eta)

    # Prediction.

    def predict(
        self,
        new: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
        key: str | Sequence[str] | None = None,
        unseen: str = "raise",
        random: str = "estimated",
    ) -> Any:
        """The mean or the linear predictor of new rows. A row with a missing value gives NaN.

        Parameters
        ----------
        new
            Rows in the form that the model was fitted on; by default those it was fitted on.
            `exog` is statsmodels' name for it. A source is read in parts, and a Dask collection
            gives a lazy one.
        offset, exposure
            A number, a value per row or, in a formula model, a column's name. Required if the
            model was given one as an array. One that was a column is found by its name.
        which
            ``"mean"`` or ``"linear"``.
        key
            A column of the new rows, or several, to index the result by. Without it, the result
            has their index, or the one stored in their files, or else their positions.
        unseen
            For a level that the model was not fitted on: ``"raise"``, ``"nan"``, or ``"baseline"``
            to take it as its factor's baseline.
        random
            Of a mixed model: ``"estimated"`` gives each group its effects, and an unseen one none;
            ``"zero"`` is for a typical group; ``"average"`` for the mean over all groups.
        """
        which = options.one_of("which", which, self._parts.distribution.quantities)
        unseen = options.one_of("unseen", unseen, UNSEEN)
        random = read_random(self._parts, random)
        is_plain = type(new) is dict and offset is exposure is exog is key is None
        if is_plain and (found := self._single_rows.predict(new, which)) is not None:
            return found
        keys, new = batches.key_names(key), _one_of_two(new, exog)
        if is_dask(new):
            light = type(self)(self._parts_for("fit.predict_batches").without_rows())
            predict = partial(light.predict, which=which, unseen=unseen, random=random)
            return batches.lazily(predict, new, offset, exposure, keys)
        if self._is_source(new):
            given = {"offset": offset, "exposure": exposure, "key": key, "random": random}
            return batches.joined(self.predict_batches(new, which=which, unseen=unseen, **given))
        values, index = self._predicted(which, new, [Shifts(offset, exposure)], unseen, random)
        index = batches.key_index(new, keys) if keys else index
        return values if index is None else as_pandas(values, index, None)

    def predict_batches(
        self,
        source: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        key: str | Sequence[str] | None = None,
        unseen: str = "raise",
        random: str = "estimated",
    ) -> Iterator[Any]:
        """As `predict` on a source that is read in parts, with a Series for each part.

        An offset or an exposure must be a number or a column's name.
        """
        parts = self._parts_for("fit.predict_batches")
        encoding = encoding_for(parts, read_random(parts, random))
        predict = partial(
            self.predict,
            offset=offset,
            exposure=exposure,
            which=which,
            key=key,
            unseen=unseen,
            random=random,
        )
        return batches.of_source(
            encoding, predict, source, offset, exposure, batches.key_names(key)
        )

    def get_prediction(
        self,
        new: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
        unseen: str = "raise",
        random: str = "estimated",
    ) -> Prediction:
        """As `predict`, with standard errors and intervals: see its ``summary_frame()``.

        A mixed model has them with ``random="zero"``.
        """
        shifts, random = [Shifts(offset, exposure)], read_random(self._parts, random)
        return self._prediction(which, _one_of_two(new, exog), shifts, unseen, random)

    @cached_property
    def _single_rows(self) -> SingleRows:
        return SingleRows(self._parts)

    def _is_source(self, new: Any) -> bool:
        # To a model of arrays, a list of text is a row of bad numbers rather than of paths.
        encoding = self._parts.predictors[0].encoding
        if isinstance(new, list | tuple) and not hasattr(encoding, "formula"):
            return False
        return open_source(new) is not None

    def _predicted(
        self,
        which: str,
        new: Any,
        shifts: Sequence[Shifts],
        unseen: str = "raise",
        random: str = "estimated",
    ) -> tuple[Floats, Any]:
        """A quantity of each given row, and their index."""
        parts = self._parts
        rows = read_new_rows(parts, new, shifts, unseen, random)
        eta = linear_predictors(parts, rows, which)
        if (random, which) == ("average", "mean") and eta.size:
            values = averaged_means(parts, rows[0], eta)
        else:
            values = parts.distribution.predict(which, eta)
        return in_given_rows(values, rows[0].labels), rows[0].labels.index

    def _prediction(
        self,
        which: str,
        new: Any,
        shifts: Sequence[Shifts],
        unseen: str = "raise",
        random: str = "estimated",
    ) -> Prediction:
        parts = self._parts_for(
            "fit.get_prediction(random='zero')" if random == "zero" else "fit.get_prediction"
        )
        which = options.one_of("which", which, parts.distribution.quantities)
        if is_dask(new) or self._is_source(new):
            raise InputError(
                "get_prediction needs rows in memory. Call it on each part, or use predict."
            )
        weights = None if parts.facts.var_weights is None else partial(_var_weights, parts, new)
        return Prediction.of(
            parts, read_new_rows(parts, new, shifts, unseen, random), which, weights
        )


KINDS: dict[str, type[Fit]] = {"glm": Fit}


def parts_of(fit: Any, function: str) -> Parts:
    """How every function of a fit begins. It refuses the kinds of model that it is not for."""
    if not isinstance(fit, Fit):
        hint = " Call its fit() first." if hasattr(fit, "fit") else ""
        raise InputError(
            f"{function} needs a fitted model, and does not apply to a {type(fit).__name__}.{hint}"
        )
    return fit._parts_for(function)


def _one_of_two(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise InputError("new and exog are two names for the same rows. Give one.")
    return exog if new is None else new


def _var_weights(parts: Parts, new: Any) -> Floats | None:
    if new is None:
        return parts.in_memory("a prediction without new rows").rows.variance_weights
    if not (name := parts.facts.var_weights):
        return None
    from glmfast.design.frames import Frame
    from glmfast.formulas.encoding import as_floats

    frame = Frame(new)
    if name not in frame.names:
        return None
    return as_floats(frame.column(name), name, RowLabels(frame.n_rows))
