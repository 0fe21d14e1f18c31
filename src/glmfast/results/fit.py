"""A fitted generalized linear model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.caching import cached_property
from glmfast.design.inputs import Encoding, RowLabels, Term
from glmfast.errors import DataWarning, InputError, warn
from glmfast.families import Family
from glmfast.families import records as family_records
from glmfast.plain import from_plain, to_plain
from glmfast.results import likelihood, null_model, prediction, rsquared, saving
from glmfast.results.coefficients import Coefficients
from glmfast.results.estimates import Estimates
from glmfast.results.facts import Facts
from glmfast.results.predicting import Predicting
from glmfast.results.summary import Summary, format_count, format_number, format_total
from glmfast.results.training import Training, TrainingInMemory
from glmfast.solver.power import best_dispersion
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution
from glmfast.sources.opening import is_dask, open_source


class Fit(Coefficients, Predicting, saving.Saveable):
    """A fitted model: estimates, Wald inference, prediction and a summary.

    Attributes
    ----------
    family
        The family, with its estimated `alpha` or `var_power`.
    model
        The `GLM` that was fitted; None for a loaded model.
    converged
        Whether the optimum was reached.
    deviance, pearson_chi2, scale
        The deviance, Pearson's χ², and the dispersion behind the standard errors.
    nobs, df_model, df_resid
        The rows with a positive weight, and the degrees of freedom.
    shape_se
        The standard error of an estimated `alpha` or `var_power`; otherwise NaN.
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

    _kind = "glm"

    def __init__(
        self,
        estimates: Estimates,
        facts: Facts,
        family: Family,
        encoding: Encoding,
        training: Training | None = None,
        model: Any = None,
        chosen: Any = None,
    ) -> None:
        super().__init__(estimates, encoding.column_names, encoding.labelled, facts.df_tests)
        self._facts, self._encoding, self._training = facts, encoding, training
        self.family, self.model, self._options = family, model, chosen
        self._coefficients, self._aliased = estimates.coefficients, estimates.aliased
        self.path: Any = None
        self.converged, self.cov_type = facts.converged, facts.cov_type
        self.deviance, self.pearson_chi2 = facts.deviance, facts.pearson_chi2
        self.scale, self.shape_se = facts.scale, facts.shape_se
        self.nobs = facts.n_rows
        self.df_model = facts.rank - facts.null_has_intercept
        self.df_resid = facts.n_observations - facts.rank
        self.notes = list(facts.notes)
        self.fit_history: dict[str, Any] = {
            "iteration": facts.iterations,
            "deviance": list(facts.deviances),
            "distance": list(facts.distances),
        }

    @cached_property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept and the offset."""
        rows = self._trained("null_deviance").rows
        return null_model.null_deviance(rows, self.family, self._facts.null_has_intercept)

    @cached_property
    def llf(self) -> float:
        """The log-likelihood; NaN for a quasi family."""
        return self._likelihood.of_fit(self.deviance)

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood of the null model, which estimates its own `alpha` or `var_power`."""
        if not self._facts.shape_estimated:
            return self._likelihood.of_null(self.null_deviance)
        if (null := self._null_with_own_shape) is None:
            return math.nan
        df_resid = self._facts.n_observations - null.solution.rank
        scale = null.solution.dispersion(self._options.scale, df_resid)
        own = likelihood.Likelihood(
            self._likelihood.rows, null.family, self._facts.convention, scale
        )
        return own.of_fit(null.solution.deviance)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        return -2 * self.llf + math.log(self._facts.n_observations) * self._n_parameters

    bic_llf = bic

    @property
    def bic_deviance(self) -> float:
        return self.deviance - self.df_resid * math.log(self._facts.n_observations)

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
        if self.family._is_quasi:
            raise InputError(
                f"a quasi family has no likelihood, so it has no {kind} R². Use kind='deviance'."
            )
        sizes = self._facts.n_observations, self._n_parameters
        return rsquared.of_likelihoods(kind, *self._maxima, *sizes, self.family._is_discrete)

    @cached_property
    def fittedvalues(self) -> Any:
        """The fitted mean of each row."""
        return self._by_row(prediction.mean_of(self.family, self._eta))

    @property
    def mu(self) -> Any:
        return self.fittedvalues

    @cached_property
    def resid_response(self) -> Any:
        """y − μ. As in statsmodels, a response of two columns has it in successes."""
        residuals = self._residuals("response")
        trials = self._trained_in_memory("residuals").rows.trials
        if trials is not None and self._facts.convention == "statsmodels":
            residuals *= trials
        return self._by_row(residuals)

    @cached_property
    def resid_pearson(self) -> Any:
        """(y − μ) · √(weight / V(μ))."""
        return self._by_row(self._residuals("pearson"))

    @cached_property
    def resid_deviance(self) -> Any:
        """The signed square root of each row's deviance."""
        return self._by_row(self._residuals("deviance"))

    @cached_property
    def resid_working(self) -> Any:
        """(y − μ) · dη/dμ."""
        return self._by_row(self._residuals("working"))

    @cached_property
    def resid_anscombe(self) -> Any:
        """Residuals on the scale that makes the response most nearly normal, divided by √scale."""
        with np.errstate(all="ignore"):
            return self._by_row(self._residuals("anscombe") / np.sqrt(self.scale))

    def get_prediction(
        self,
        new: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        exog: Any = None,
    ) -> prediction.Prediction:
        """As `predict`, with standard errors and intervals: see its ``summary_frame()``."""
        linear = options.one_of("which", which, ("mean", "linear")) == "linear"
        if is_dask(new) or open_source(new) is not None:
            raise InputError(
                "get_prediction needs rows in memory. Call it on each part, or use predict."
            )
        rows = self._new_rows(new, exog, offset, exposure)
        weights = None
        if self._facts.var_weights is not None:
            weights = partial(self._var_weights_of, exog if new is None else new)
        return prediction.Prediction.of(
            self._estimates, self.family, self.scale, rows, linear, weights
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit as a table, with intervals at the level 1 − alpha."""
        facts, family = self._facts, self.family
        covariance = facts.cov_type
        if facts.n_clusters is not None:
            covariance = f"{facts.n_clusters:,} clusters"
        left = [
            ("Response", facts.response_name),
            ("Family", family._title),
            ("Link", family.link.name),
        ]
        if family._shape_name is not None:
            error = f" (se {self.shape_se:.3g})" if math.isfinite(self.shape_se) else ""
            left.append((family._shape_name, f"{getattr(family, family._shape_name):.5g}{error}"))
        left.append(("Rows", f"{facts.n_rows:,}"))
        if facts.n_observations != facts.n_rows:
            left.append(("Observations", format_count(facts.n_observations)))
        steps = f"{facts.iterations} iteration{'s' * (facts.iterations != 1)}"
        left += [
            ("Covariance", covariance),
            ("Converged", f"{'yes' if self.converged else 'NO'}, {steps}"),
        ]
        right = [
            ("Deviance", format_total(self.deviance)),
            ("Null deviance", format_total(self.null_deviance)),
            ("Df model, residual", f"{self.df_model:,}, {format_count(self.df_resid)}"),
            ("Pearson chi2", format_total(self.pearson_chi2)),
            (
                "Dispersion",
                format_number(self.scale) if facts.scale_estimated else f"{self.scale:g} (fixed)",
            ),
        ]
        if not math.isnan(self.llf):
            right += [("Log-likelihood", format_total(self.llf)), ("AIC", format_total(self.aic))]
        title = "Generalized linear model" + " with Firth's correction" * facts.firth
        return Summary(title, left, right, *self._coefficient_table(alpha), facts.notes)

    def __repr__(self) -> str:
        return (
            f"<{self.family._title} fit of {self._facts.response_name!r}, {self.family.link.name} "
            f"link: {len(self._labels):,} coefficients, {self.nobs:,} rows>"
        )

    def _without_rows(self) -> Fit:
        return Fit(self._estimates, self._facts, self.family, self._encoding)

    def _trained(self, purpose: str) -> Training:
        """The training data. Call its `check_unchanged` before reading the design."""
        if self._training is None:
            raise saving.without_rows(purpose)
        return self._training

    def _trained_in_memory(self, purpose: str) -> TrainingInMemory:
        training = self._trained(purpose)
        if not isinstance(training, TrainingInMemory):
            raise InputError(
                f"this model's data were read in parts, and all rows at once are needed for "
                f"{purpose}. Use fit.predict(data), or fit a sample of the rows in memory."
            )
        return training

    @property
    def _terms(self) -> Sequence[Term]:
        return self._encoding.terms

    @property
    def _link_name(self) -> str:
        return self.family.link.name

    @property
    def _n_parameters(self) -> int:
        facts = self._facts
        counts_dispersion = facts.convention == "r" and self.family._has_dispersion
        return facts.rank + facts.shape_estimated + counts_dispersion

    @cached_property
    def _eta(self) -> Floats:
        return self._trained_in_memory("fitted values and residuals").linear_predictor()

    def _residuals(self, kind: str) -> Floats:
        return self._trained_in_memory("residuals").residuals(kind, self._eta)

    @cached_property
    def _likelihood(self) -> likelihood.Likelihood:
        rows = self._trained("the likelihood").rows
        return likelihood.Likelihood(rows, self.family, self._facts.convention, self.scale)

    @cached_property
    def _null_with_own_shape(self) -> ShapedSolution | None:
        rows, intercept = self._likelihood.rows, self._facts.null_has_intercept
        return null_model.null_with_own_shape(rows, self.family, intercept)

    @cached_property
    def _maxima(self) -> tuple[float, float]:
        """The log-likelihoods of the fit and of the null model, each at its own dispersion."""
        facts = self._facts
        if self._training is None:
            return self._maxima_of_old_file()
        own = self._likelihood.maximized(self.deviance, facts.scale_estimated)
        if not facts.shape_estimated:
            return own, self._likelihood.maximized(self.null_deviance, facts.scale_estimated)
        if self.family._has_dispersion:
            own = best_dispersion(self._training.rows, self.family, self.deviance)[1]
        null = self._null_with_own_shape
        return own, math.nan if null is None else null.log_likelihood

    def _maxima_of_old_file(self) -> tuple[float, float]:
        facts = self._facts
        if self.family._linear and self.deviance > 0:
            gain = facts.n_observations / 2 * math.log(self.null_deviance / self.deviance)
            return self.llf, self.llf - gain
        if facts.shape_estimated or (facts.scale_estimated and facts.convention != "r"):
            warn(
                "This file has the null model only at the fit's dispersion and shape, which "
                "overstates a pseudo-R². Fit the model again, or use kind='deviance'.",
                DataWarning,
            )
        return self.llf, self.llnull

    @property
    def _likelihood_divisor(self) -> float:
        """As in statsmodels, a count's log-likelihood is divided by any dispersion."""
        if self.family._has_dispersion:
            return 1.0
        return self._likelihood.dispersion(self.deviance, null=False)

    def _var_weights_of(self, new: Any) -> Floats | None:
        if new is None:
            return self._own_rows()[0].variance_weights
        if not (name := self._facts.var_weights):
            return None
        from glmfast.design.frames import Frame
        from glmfast.formulas.encoding import as_floats

        frame = Frame(new)
        if name not in frame.names:
            return None
        return as_floats(frame.column(name), name, RowLabels(frame.n_rows))

    def _by_row(self, values: Floats) -> Any:
        if not self._labelled:
            return values
        import pandas as pd

        return pd.Series(
            values, self._trained_in_memory("row results").labels.kept_index(), copy=False
        )

    def _own_rows(self) -> tuple[Rows, RowLabels]:
        training = self._trained_in_memory("a prediction without new rows")
        training.check_unchanged()
        return training.rows, training.labels

    def _record(self) -> dict[str, Any]:
        return {
            "family": family_records.to_record(self.family),
            "encoding": saving.encoding_record(self._encoding),
            "facts": saving.plain_fields(self._facts),
            "totals": self._totals_record(),
            "estimates": saving.estimates_record(self._estimates),
        }

    def _totals_record(self) -> dict[str, Any]:
        """What a fit computes from its rows on first use, and a file must therefore hold."""
        totals = {"null_deviance": self.null_deviance, "llf": self.llf, "llnull": math.nan}
        record = {name: to_plain(value) for name, value in totals.items()}
        with suppress(InputError, OSError):  # these scan a source, which may be gone by now
            record["llnull"] = to_plain(self.llnull)
            if self._training is not None or "_maxima" in vars(self):
                record["maxima"] = dict(
                    zip(("fit", "null"), map(to_plain, self._maxima), strict=True)
                )
        return record

    @classmethod
    def _from_record(cls, record: Mapping[str, Any], functions: Mapping[str, Any]) -> Fit:
        encoding = saving.encoding_from(record["encoding"], functions)
        estimates = saving.estimates_from(record["estimates"], len(encoding.column_names))
        family = family_records.from_record(record["family"], functions)
        fit = cls(estimates, saving.from_fields(Facts, record["facts"]), family, encoding)
        totals = dict(record["totals"])
        if maxima := totals.pop("maxima", None):
            fit._maxima = float(from_plain(maxima["fit"])), float(from_plain(maxima["null"]))
        vars(fit).update({name: float(from_plain(value)) for name, value in totals.items()})
        return fit


def require_fit(fit: Any, purpose: str, kind: type = Fit) -> Any:
    if not isinstance(fit, kind):
        hint = " Call its fit() first." * hasattr(fit, "fit")
        hint += " Use its refit(), which has no penalty." * hasattr(fit, "refit")
        if isinstance(fit, Coefficients):
            hint = " The manual's page on further models lists what does."
        raise InputError(
            f"{purpose} needs the fit of a GLM, and does not apply to a {type(fit).__name__}.{hint}"
        )
    return fit
