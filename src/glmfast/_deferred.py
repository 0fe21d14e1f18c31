"""The public names that a plain GLM does not need. The first use of any of them imports all."""

# ruff: noqa: F401
import glmfast.joint
import glmfast.plots
import glmfast.priors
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
from glmfast.models.groups import fit_groups
from glmfast.models.hurdle import hurdle
from glmfast.models.multinomial import multinomial
from glmfast.models.ordinal import ordinal
from glmfast.models.responses import fit_responses
from glmfast.models.robust import robust
from glmfast.models.survival import survival
from glmfast.models.zero_inflated import zero_inflated
