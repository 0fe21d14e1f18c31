"""Plots of a fit. Each takes `ax=` and returns the Axes; `diagnostics` returns a Figure."""

from glmfast.plots.agreement import binned_residuals, calibration, roc, rootogram
from glmfast.plots.curves import smooths
from glmfast.plots.estimates import coefficients, convergence, effects, profile
from glmfast.plots.groups import random_effects
from glmfast.plots.panel import diagnostics
from glmfast.plots.paths import cross_validation, path
from glmfast.plots.rowwise import (
    cooks_distance,
    qq,
    residuals_fitted,
    residuals_leverage,
    scale_location,
)
from glmfast.plots.terms import added_variable, ceres, component_residual

__all__ = [
    "added_variable",
    "binned_residuals",
    "calibration",
    "ceres",
    "coefficients",
    "component_residual",
    "convergence",
    "cooks_distance",
    "cross_validation",
    "diagnostics",
    "effects",
    "path",
    "profile",
    "qq",
    "random_effects",
    "residuals_fitted",
    "residuals_leverage",
    "roc",
    "rootogram",
    "scale_location",
    "smooths",
]
