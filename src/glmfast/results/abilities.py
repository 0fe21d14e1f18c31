"""Which kind of model answers which function: a function needs some traits, and a kind has some."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

from glmfast.errors import NotApplicable


class Trait(Enum):
    """The values complete "this function needs"."""

    RESPONSE = "a model of the response itself"
    EXPLICIT = "a model whose parameters are all among its coefficients"
    LIKELIHOOD = "a likelihood that was maximised without a penalty"
    ERRORS = "estimates with standard errors and tests"
    INTERVALS = "estimates with intervals"
    POSTERIOR = "the fit of gf.bayesian"
    PREDICTIVE = "a family with a likelihood, and all parameters among its coefficients"
    CRITERION = "a likelihood or another criterion of fit"
    FAMILY = "a family with one linear predictor"
    MEAN = "a response with a single mean"
    ORDER = "a response whose values have an order"
    COUNTS = "a distribution of counts"
    UNCENSORED = "a model of a response that is known in every row"
    CENSORED = "the fit of gf.survival"
    THRESHOLDS = "the fit of gf.ordinal"
    ABSORBED = "a formula with factors after a |"
    RANDOM = "a formula with random terms"
    SMOOTHS = "a formula with s(...) or te(...)"
    PARAMETRIC = "a model without smooths"
    SCORES = "a likelihood or an equation that is a sum over rows or groups"


# Of a model that is fitted by plain maximum likelihood.
REGULAR = frozenset(
    {Trait.RESPONSE, Trait.EXPLICIT, Trait.LIKELIHOOD, Trait.SCORES, Trait.PARAMETRIC}
)
# Of a GLM that solves an estimating equation.
OF_EQUATIONS = frozenset(
    {Trait.RESPONSE, Trait.EXPLICIT, Trait.PARAMETRIC, Trait.ERRORS, Trait.SCORES}
    | {Trait.FAMILY, Trait.MEAN, Trait.ORDER, Trait.COUNTS}
)


@dataclass(frozen=True)
class Kind:
    name: str  # as in a saved file
    title: str  # as in a summary
    traits: frozenset[Trait]
    hint: str = ""  # for a refusal

    def __post_init__(self) -> None:
        """Adds the traits that follow from others."""
        implied = {Trait.ERRORS, Trait.CRITERION} if Trait.LIKELIHOOD in self.traits else set()
        if Trait.RESPONSE in self.traits and Trait.CENSORED not in self.traits:
            implied.add(Trait.UNCENSORED)
        if Trait.POSTERIOR in self.traits:
            implied |= {Trait.CRITERION, Trait.PREDICTIVE}
        if (self.traits | implied) & {Trait.ERRORS, Trait.POSTERIOR}:
            implied.add(Trait.INTERVALS)
        if self.traits >= {Trait.FAMILY, Trait.LIKELIHOOD, Trait.EXPLICIT}:
            implied.add(Trait.PREDICTIVE)
        object.__setattr__(self, "traits", self.traits - {Trait.PREDICTIVE} | implied)

    def answers(self, function: str) -> bool:
        return self.traits.issuperset(NEEDS[function])

    def require(self, function: str) -> None:
        if not self.answers(function):
            lacking = next(trait for trait in NEEDS[function] if trait not in self.traits)
            title = self.title if self.name == "bayesian" else self.title.lower()
            raise NotApplicable(
                f"{function} needs {lacking.value}, so it does not apply to "
                f"{'an' if self.title[0] in 'AEIOU' else 'a'} "
                f"{title}. {self.hint}The manual's page on models "
                "lists what does."
            )


_NEEDED_BY: dict[tuple[Trait, ...], tuple[str, ...]] = {
    (): (
        *("fit.summary", "fit.predict", "fit.save", "fit.fittedvalues", "fit.resid_response"),
        *("fit.resid_pearson", "fit.resid_deviance", "gf.residuals", "gf.plots.coefficients"),
        *("fit.without_data", "gf.table"),
    ),
    (Trait.RESPONSE,): (
        *("gf.marginal_effects", "gf.effects", "gf.plots.effects"),
        *("gf.marginal_means", "gf.contrasts", "gf.relativities"),
    ),
    (Trait.UNCENSORED,): (
        *("gf.plots.calibration", "gf.plots.binned_residuals", "gf.plots.diagnostics"),
        *("gf.actual_expected", "gf.evaluate", "gf.plots.fitted_curve"),
    ),
    (Trait.CENSORED,): ("gf.plots.survival",),
    (Trait.INTERVALS,): ("fit.conf_int", "fit.cov_params", "gf.delta_method", "gf.ratios"),
    (Trait.ERRORS,): (
        *("fit.tvalues", "fit.pvalues", "fit.t_test", "fit.wald_test", "gf.anova"),
        "gf.plots.convergence",
    ),
    (Trait.POSTERIOR,): (
        *("gf.loo", "gf.plots.traces", "gf.plots.posteriors", "gf.plots.predictive_check"),
    ),
    (Trait.PREDICTIVE,): ("prediction_interval",),
    (Trait.CRITERION,): ("gf.compare",),
    (Trait.LIKELIHOOD,): (
        *("fit.llf", "fit.llnull", "fit.aic", "fit.bic", "fit.pseudo_rsquared"),
        *("gf.confint", "gf.step", "gf.plots.profile"),
    ),
    (Trait.ERRORS, Trait.SCORES): ("fit.with_covariance",),
    (Trait.LIKELIHOOD, Trait.UNCENSORED): ("gf.bootstrap(kind='parametric')",),
    (Trait.LIKELIHOOD, Trait.RESPONSE, Trait.SCORES): ("gf.vuong", "gf.bootstrap"),
    (Trait.INTERVALS, Trait.EXPLICIT): ("fit.get_prediction",),
    (Trait.ABSORBED,): ("gf.fixed_effects",),
    (Trait.RANDOM,): (
        "gf.random_effects",
        "gf.variance_components",
        "gf.plots.random_effects",
        "fit.get_prediction(random='zero')",
    ),
    (Trait.ORDER,): ("gf.residuals(kind='quantile')", "gf.plots.qq"),
    (Trait.MEAN,): (
        *("gf.plots.residuals_fitted", "gf.plots.scale_location", "gf.plots.residuals_rows"),
        *("gf.plots.residuals_predictors", "gf.plots.actual_expected", "gf.plots.lift"),
        "gf.plots.lorenz",
    ),
    (Trait.COUNTS,): ("gf.plots.rootogram",),
    (Trait.THRESHOLDS,): ("gf.proportional_odds_test",),
    (Trait.FAMILY,): (
        *("fit.family", "fit.deviance", "fit.null_deviance", "fit.pearson_chi2"),
        *("fit.resid_working", "fit.resid_anscombe", "fit.predict_batches"),
        *("gf.residuals(kind='partial')", "gf.auc", "gf.brier_score", "gf.plots.roc"),
        "gf.plots.component_residual",
    ),
    (Trait.FAMILY, Trait.LIKELIHOOD, Trait.EXPLICIT): (
        *("gf.residuals(kind='standardized')", "gf.quasi_variances"),
        *("gf.check", "gf.influence", "gf.dfbeta", "gf.outlier_test", "gf.goodness_of_fit"),
        *("gf.hosmer_lemeshow", "gf.overdispersion_test", "gf.zero_test", "gf.box_tidwell"),
        *("gf.link_test", "gf.plots.residuals_leverage", "gf.plots.cooks_distance"),
        *("gf.plots.ceres", "gf.plots.influence", "gf.plots.dfbeta"),
    ),
    (Trait.FAMILY, Trait.LIKELIHOOD, Trait.EXPLICIT, Trait.PARAMETRIC): (
        *("gf.anova(test='score')", "gf.confint(method='score')", "gf.vif"),
        *("gf.condition_number", "gf.plots.added_variable", "gf.plots.box_tidwell"),
        "gf.exact_test",
    ),
    (Trait.SMOOTHS,): ("gf.smooths", "gf.plots.smooths"),
}
NEEDS = {function: traits for traits, functions in _NEEDED_BY.items() for function in functions}
