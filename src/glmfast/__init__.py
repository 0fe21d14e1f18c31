"""Generalized linear models on millions of rows, with full inference."""

from glmfast import families, plots, priors
from glmfast import joint as joint
from glmfast.design.arrays import add_constant
from glmfast.diagnostics.agreement import actual_expected, evaluate
from glmfast.diagnostics.collinearity import condition_number, vif
from glmfast.diagnostics.goodness import (
    auc,
    brier_score,
    goodness_of_fit,
    hosmer_lemeshow,
    overdispersion_test,
    zero_test,
)
from glmfast.diagnostics.linearity import box_tidwell, link_test
from glmfast.diagnostics.report import check
from glmfast.diagnostics.rowwise import dfbeta, influence, outlier_test, residuals
from glmfast.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    RankWarning,
    SeparationWarning,
)
from glmfast.inference.anova import anova
from glmfast.inference.bootstrap import bootstrap
from glmfast.inference.comparison import compare
from glmfast.inference.derived import delta_method, ratios
from glmfast.inference.displays import effects
from glmfast.inference.exact import exact_test
from glmfast.inference.fixed_effects import fixed_effects
from glmfast.inference.intervals import confint
from glmfast.inference.loo import loo
from glmfast.inference.margins import marginal_effects
from glmfast.inference.means import contrasts, marginal_means
from glmfast.inference.proportional_odds import proportional_odds_test
from glmfast.inference.quasi_variances import quasi_variances
from glmfast.inference.relativities import relativities
from glmfast.inference.selection import step
from glmfast.inference.side_by_side import table
from glmfast.inference.smooths import smooths
from glmfast.inference.variances import random_effects, variance_components
from glmfast.inference.vuong import vuong
from glmfast.loading import load
from glmfast.models.bayesian import bayesian
from glmfast.models.conditional_logit import conditional_logit
from glmfast.models.distributional import distributional
from glmfast.models.elastic_net import elastic_net
from glmfast.models.gee import gee
from glmfast.models.glm import GLM, glm
from glmfast.models.groups import fit_groups
from glmfast.models.hurdle import hurdle
from glmfast.models.multinomial import multinomial
from glmfast.models.ordinal import ordinal
from glmfast.models.responses import fit_responses
from glmfast.models.robust import robust
from glmfast.models.survival import survival
from glmfast.models.zero_inflated import zero_inflated
from glmfast.results.fit import Fit
from glmfast.runtime import __version__, show_config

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
