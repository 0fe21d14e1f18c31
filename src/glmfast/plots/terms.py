"""Plots of what one term adds to the model."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.linearity import with_added
from glmfast.plots import canvas
from glmfast.results.fit import Fit


def added_variable(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """The working response against a column, both freed of the other columns.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.added_variable(fit, "x1")
    """
    cases = Cases(fit, "gf.plots.added_variable")
    position, _ = _single_column(cases, term)
    basis, inverse = cases.solution.basis, cases.solution.inverse_information
    # A column of the inverse information holds the regression of that column on the others.
    working = basis.to_model(inverse)[position]
    x = basis.apply(cases.rows.design).times(working) / basis.to_model(working)[position]
    slope, root = cases.solution.coefficients[position], np.sqrt(cases.information)
    root = np.divide(root, np.sqrt(cases.counts), np.zeros(len(x)), where=cases.counts > 0)
    x, residuals = root * x, root * cases.residuals("working")
    response = f"{fit._facts.response_name} | others"
    ax = canvas.axes(ax, "Added variable", f"{term} | others", response)
    _line(ax, x, slope, 0.0)
    return canvas.cloud(ax, cases, x, slope * x + residuals, np.abs(residuals), trend=False)


def component_residual(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """Partial residuals against a column. A curved trend asks for a transformation.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.component_residual(fit, "x1")
    """
    cases = Cases(fit, "gf.plots.component_residual")
    position, x = _single_column(cases, term)
    slope, residuals = cases.solution.coefficients[position], cases.residuals("working")
    ax = canvas.axes(ax, "Component plus residual", term, "Partial residual")
    _line(ax, x, slope, cases.mean(x))
    return canvas.cloud(ax, cases, x, slope * (x - cases.mean(x)) + residuals, np.abs(residuals))


def ceres(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """As `component_residual`, but allowing other columns to depend on this one in a curve.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.ceres(fit, "x1")
    """
    cases = Cases(fit, "gf.plots.ceres")
    from scipy.interpolate import BSpline

    _, x = _single_column(cases, term)
    values = np.unique(x)
    cases.require(len(values) > 5, "six distinct values", "gf.plots.component_residual")
    # The other columns' conditional means are taken to be cubic splines in x. Adding the whole
    # spline basis spans them all at once, whatever their number.
    knots = np.r_[[values[0]] * 4, np.median(values), [values[-1]] * 4]
    spline = BSpline.design_matrix(x, knots, 3).toarray()[:, 2:]
    estimates, _, eta = with_added(cases, spline)
    component = estimates[cases.term(term).columns[0]] * x + spline @ estimates[-spline.shape[1] :]
    residuals = cases.training.residuals("working", eta)
    ax = canvas.axes(ax, "CERES", term, "CERES residual")
    partial = component - cases.mean(component) + residuals
    return canvas.cloud(ax, cases, x, partial, np.abs(residuals))


def _single_column(cases: Cases, term: str) -> tuple[int, Floats]:
    position, *others = cases.term(term).columns
    suits = not others and bool(cases.fit._estimates.is_regular[position])
    cases.require(suits, "a term of one column with a finite estimate", "gf.plots.coefficients")
    return position, cases.rows.design.column(position)


def _line(ax: Any, x: Floats, slope: float, centre: float) -> None:
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * (ends - centre), "--", color="black", linewidth=0.9, zorder=3)
