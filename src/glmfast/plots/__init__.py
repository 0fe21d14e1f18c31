"""Plots of a fit. Each takes `ax=` and returns the Axes; without it, those of several panels return
a Figure."""

from glmfast.plots.agreement import binned_residuals, roc, rootogram
from glmfast.plots.curves import smooths
from glmfast.plots.displays import effects, fitted_curve
from glmfast.plots.estimates import coefficients, convergence, profile
from glmfast.plots.groups import random_effects
from glmfast.plots.leverages import cooks_distance, dfbeta, influence, residuals_leverage
from glmfast.plots.lifetimes import survival
from glmfast.plots.panel import diagnostics
from glmfast.plots.paths import cross_validation, path
from glmfast.plots.posteriors import posteriors, predictive_check, traces
from glmfast.plots.rowwise import (
    qq,
    residuals_fitted,
    residuals_predictors,
    residuals_rows,
    scale_location,
)
from glmfast.plots.tariffs import actual_expected, calibration, lift, lorenz
from glmfast.plots.terms import added_variable, box_tidwell, ceres, component_residual

__all__ = [
    "actual_expected",
    "added_variable",
    "binned_residuals",
    "box_tidwell",
    "calibration",
    "ceres",
    "coefficients",
    "component_residual",
    "convergence",
    "cooks_distance",
    "cross_validation",
    "dfbeta",
    "diagnostics",
    "effects",
    "fitted_curve",
    "influence",
    "lift",
    "lorenz",
    "path",
    "posteriors",
    "predictive_check",
    "profile",
    "qq",
    "random_effects",
    "residuals_fitted",
    "residuals_leverage",
    "residuals_predictors",
    "residuals_rows",
    "roc",
    "rootogram",
    "scale_location",
    "smooths",
    "survival",
    "traces",
]
