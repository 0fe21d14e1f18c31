"""Plots of what one term adds to the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.linearity import with_added
from glmfast.inference.fitted_formulas import fitted_formulas
from glmfast.plots import canvas
from glmfast.results.fit import Fit


def added_variable(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """The working response against one coefficient's column, both freed of the other columns.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.added_variable(fit, "x1")
    """
    cases = Cases(fit, "gf.plots.added_variable")
    cases.require_none_on_bound()
    position, _ = _single_column(cases, term)
    basis, inverse = cases.solution.basis, cases.solution.inverse_information
    # A column of the inverse information holds the regression of that column on the others.
    working = basis.to_model(inverse)[position]
    x = cases.design.times(working) / basis.to_model(working)[position]
    slope, root = cases.solution.coefficients[position], np.sqrt(cases.information)
    root = np.divide(root, np.sqrt(cases.counts), np.zeros(len(x)), where=cases.counts > 0)
    x, residuals = root * x, root * cases.residuals("working")
    response = f"{cases.parts.facts.response_name} | others"
    ax = canvas.axes(ax, "Added variable", f"{term} | others", response)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * ends, "--", color="black", linewidth=0.9, zorder=3)
    return canvas.cloud(ax, cases, x, slope * x + residuals, np.abs(residuals), trend=False)


def component_residual(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """Partial residuals against a term's variable. A trend that leaves the dashed line asks for
    another transformation.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.component_residual(fit, "x1")
    """
    cases = FittedRows(fit, "gf.plots.component_residual")
    name, x, levels = _horizontal(cases, term)
    component, residuals = cases.component(cases.term(term)), cases.residuals("working")
    ax = canvas.axes(ax, "Component plus residual", name, "Partial residual")
    if levels is None:
        rows = np.argsort(x)[np.linspace(0, len(x) - 1, min(len(x), 2000)).astype(np.int64)]
        ax.plot(x[rows], component[rows], "--", color="black", linewidth=0.9, zorder=3)
        return canvas.cloud(ax, cases, x, component + residuals, np.abs(residuals))
    places, rows = np.unique(x, return_index=True)
    ax.hlines(component[rows], places - 0.4, places + 0.4, color=canvas.TREND, zorder=3)
    x = x + np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
    canvas.cloud(ax, cases, x, component + residuals, np.abs(residuals), trend=False)
    canvas.name_levels(ax, levels)
    return ax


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

    position, x = _single_column(cases, term)
    values = np.unique(x)
    cases.require(len(values) > 5, "six distinct values", "gf.plots.component_residual")
    # The other columns' conditional means are taken to be cubic splines in x. Adding the whole
    # spline basis spans them all at once, whatever their number.
    knots = np.r_[[values[0]] * 4, np.median(values), [values[-1]] * 4]
    spline = BSpline.design_matrix(x, knots, 3).toarray()[:, 2:]
    cases.require_maximum_likelihood()
    estimates, _, eta = with_added(cases, spline)
    component = estimates[position] * x + spline @ estimates[-spline.shape[1] :]
    residuals = cases.distribution.residuals("working", cases.rows, eta[np.newaxis])
    ax = canvas.axes(ax, "CERES", term, "CERES residual")
    partial = component - cases.mean(component) + residuals
    return canvas.cloud(ax, cases, x, partial, np.abs(residuals))


def _single_column(cases: Cases, term: str) -> tuple[int, Floats]:
    named = str(term) in cases.parts.names
    position, *others = cases.parts.positions([term]) if named else cases.term(term).columns
    suits = not others and bool(cases.is_regular[position])
    cases.require(suits, "one column with a finite estimate", "gf.plots.component_residual")
    return position, cases.rows.design.column(position)


def _horizontal(cases: FittedRows, name: str) -> tuple[str, Floats, Sequence[object] | None]:
    """What to plot a term against: its label, its values, and the levels if those are codes."""
    term = cases.term(name)
    finite = not cases.parts.estimates.is_separated[list(term.columns)].any()
    cases.require(finite, "a term with finite estimates", "gf.plots.profile")
    layout: Any = getattr(cases.parts.predictors[0].encoding, "layout", None)
    own = [p for a, p in layout.predictors.items() if {a.text} == term.factors] if layout else []
    if own and own[0].levels is not None:
        inputs = cases.training.inputs[0]
        value = own[0].expression.evaluate(inputs.columns, inputs.labels)
        return name, 1.0 * own[0].codes(value.factor, inputs.labels), own[0].levels
    if len(term.columns) == 1:
        return name, cases.rows.design.column(term.columns[0]), None
    sources = [column for predictor in own for column in predictor.expression.columns]
    cases.require(len(sources) == 1, "a term of one variable", "gf.plots.effects")
    (formula,) = fitted_formulas(cases.parts, cases.purpose)
    return sources[0], formula.variables.numbers(sources[0]), None
