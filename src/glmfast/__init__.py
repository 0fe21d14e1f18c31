"""Generalized linear models on millions of rows, with full inference."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from glmfast import families
from glmfast.design.arrays import add_constant
from glmfast.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    RankWarning,
    SeparationWarning,
)
from glmfast.models.glm import GLM, glm
from glmfast.results import many as _many  # noqa: F401  # whose path is public
from glmfast.results.fit import Fit
from glmfast.runtime import __version__, show_config

if TYPE_CHECKING:
    from glmfast import plots, priors
    from glmfast._deferred import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "GLM",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "InputError",
    "RankWarning",
    "SeparationWarning",
    "__version__",
    "actual_expected",
    "add_constant",
    "anova",
    "auc",
    "bayesian",
    "bootstrap",
    "box_tidwell",
    "brier_score",
    "check",
    "compare",
    "condition_number",
    "conditional_logit",
    "confint",
    "contrasts",
    "delta_method",
    "dfbeta",
    "distributional",
    "effects",
    "elastic_net",
    "evaluate",
    "exact_test",
    "families",
    "fit_groups",
    "fit_responses",
    "fixed_effects",
    "gee",
    "glm",
    "goodness_of_fit",
    "hosmer_lemeshow",
    "hurdle",
    "influence",
    "link_test",
    "load",
    "loo",
    "marginal_effects",
    "marginal_means",
    "multinomial",
    "ordinal",
    "outlier_test",
    "overdispersion_test",
    "plots",
    "priors",
    "proportional_odds_test",
    "quasi_variances",
    "random_effects",
    "ratios",
    "relativities",
    "residuals",
    "robust",
    "show_config",
    "smooths",
    "step",
    "survival",
    "table",
    "variance_components",
    "vif",
    "vuong",
    "zero_inflated",
    "zero_test",
]
_PACKAGES = ("inference", "joint", "penalized")  # which hold public classes


def __getattr__(name: str) -> object:
    if name not in (*__all__, *_PACKAGES):
        raise AttributeError(f"module 'glmfast' has no attribute {name!r}")
    deferred = vars(_import_module("glmfast._deferred"))
    globals().update({own: deferred[own] for own in __all__ if own in deferred})
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
