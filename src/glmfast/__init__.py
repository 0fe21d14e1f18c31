"""Generalized linear models on millions of rows, with full inference."""

from glmfast import families, plots
from glmfast.design.arrays import add_constant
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
from glmfast.models.glm import GLM, glm
from glmfast.results.fit import Fit, load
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
    "add_constant",
    "auc",
    "box_tidwell",
    "brier_score",
    "check",
    "condition_number",
    "dfbeta",
    "families",
    "glm",
    "goodness_of_fit",
    "hosmer_lemeshow",
    "influence",
    "link_test",
    "load",
    "outlier_test",
    "overdispersion_test",
    "plots",
    "residuals",
    "show_config",
    "vif",
    "zero_test",
]
