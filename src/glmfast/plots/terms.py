"""Plots of what one term adds to the model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.diagnostics.cases import Cases
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.diagnostics.goodness import rank_groups
from glmfast.diagnostics.linearity import constructed_column, with_added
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
    return _draw_added(
        cases, ax, "Added variable", term, x, cases.solution.coefficients[position], 0.0
    )


def box_tidwell(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """The constructed-variable plot: `added_variable` for x·log(x). A slope asks for a power of x,
    and the plot shows whether it rests on a few rows.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.box_tidwell(fit, "x1")
    """
    cases = Cases(fit, "gf.plots.box_tidwell", informative=True)
    cases.require_maximum_likelihood()
    cases.require_none_on_bound()
    column = constructed_column(cases, term, is_required=True)
    assert column is not None
    x = column - cases.absorbed(column)
    size, whole = (np.sum(cases.information * own**2) for own in (x, column))
    cases.require(bool(size > 1e-20 * whole), "a model without x·log(x)", "another term")
    slope = np.sum(x * cases.scores) / size
    power = 1 + slope / cases.solution.coefficients[cases.term(term).columns[0]]
    return _draw_added(
        cases, ax, f"Box-Tidwell, power {power:.2f}", f"{term}·log({term})", x, slope, slope
    )


def _draw_added(
    cases: Cases, ax: Any, title: str, name: str, x: Floats, slope: float, unfitted: float
) -> Any:
    """`unfitted` is the part of the slope that is still in the residuals."""
    ax = canvas.axes(ax, title, f"{name} | others", f"{cases.parts.facts.response_name} | others")
    residuals = cases.residuals("working")
    if is_binned := _are_wild(cases):
        x = _draw_bins(cases, ax, x, (slope - unfitted) * x + residuals, False)
    else:
        root = np.sqrt(cases.rows.per_observation(cases.information))
        x, residuals = root * x, root * (residuals - unfitted * x)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, slope * ends, "--", color="black", linewidth=0.9, zorder=3)
    if not is_binned:
        canvas.cloud(ax, cases, x, slope * x + residuals, np.abs(residuals), trend=False)
    return ax


def component_residual(fit: Fit, term: str, *, ax: Any = None) -> Any:
    """Partial residuals against a term's variable. A trend that leaves the dashed line asks for
    another transformation.

    Rare events have partial residuals in the hundreds, so it then shows only their means in bins,
    with two standard errors.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.component_residual(fit, "x1")
    """
    cases = FittedRows(fit, "gf.plots.component_residual")
    name, x, levels = _horizontal(cases, term)
    component, residuals = cases.component(cases.term(term)), cases.residuals("working")
    if levels is None:
        x, name = canvas.without_far(x, name)
    ax = canvas.axes(ax, "Component plus residual", name, "Partial residual")
    if levels is None:
        rows = np.argsort(x)[canvas.thinned(int(np.sum(~np.isnan(x))))]
        ax.plot(x[rows], component[rows], "--", color="black", linewidth=0.9, zorder=3)
    else:
        places, rows = np.unique(x, return_index=True)
        ax.hlines(component[rows], places - 0.4, places + 0.4, color=canvas.TREND, zorder=3)
    return _draw_partial(cases, ax, x, component, residuals, levels)


def _draw_partial(
    cases: FittedRows, ax: Any, x: Floats, component: Floats, residuals: Floats, levels: Any = None
) -> Any:
    partial = component + residuals
    if _are_wild(cases):
        _draw_bins(cases, ax, x, partial, levels is not None)
    else:
        places = x if levels is None else canvas.jittered(x)
        canvas.cloud(ax, cases, places, partial, np.abs(residuals), trend=False)
        if levels is None:
            canvas.draw_trend(ax, x, partial, cases.information)
    if levels is not None:
        canvas.name_levels(ax, levels)
    return ax


def _are_wild(cases: FittedRows) -> bool:
    """Whether most working residuals vary so much that single rows would flatten a term's
    effect."""
    if not cases.is_coarse or len(cases.rows) < 200 or cases.distribution.link.name == "identity":
        return False
    precisions = cases.rows.per_observation(cases.information)[cases.counts > 0] / cases.fit.scale
    return bool(np.median(precisions) < 0.5)


def _draw_bins(cases: FittedRows, ax: Any, x: Floats, y: Floats, by_level: bool) -> Floats:
    """Means under the working weights, which make up for how much the residuals vary. It returns
    the bins' centres."""
    used = np.flatnonzero(np.isfinite(x + y) & (cases.information > 0))
    x, y, weights = x[used], y[used], cases.information[used]
    codes = np.unique(x, return_inverse=True)[1]
    if not by_level:
        codes = rank_groups(codes, weights, min(canvas.n_bins(len(used)), 20))
    totals = np.bincount(codes, weights)
    centres, means = (np.bincount(codes, weights * own) / totals for own in (x, y))
    limits = means + np.outer([-2, 2], np.sqrt(cases.fit.scale / totals))
    ax.vlines(centres, *limits, color=canvas.POINTS, linewidth=0.9)
    ax.scatter(centres, means, s=16, color=canvas.POINTS, zorder=4)
    ax.set_ylabel(f"{ax.get_ylabel()}: mean, ±2 se")
    canvas.limit_to(ax.set_ylim, np.append(means, canvas.usual_limits(limits.T)), limits)
    return centres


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
    x, name = canvas.without_far(x, term)
    ax = canvas.axes(ax, "CERES", name, "CERES residual")
    return _draw_partial(cases, ax, x, component - cases.mean(component), residuals)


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
        return (
            own[0].expression.variable,
            1.0 * own[0].codes(value.factor, inputs.labels),
            own[0].levels,
        )
    if len(term.columns) == 1:
        return str(term.name), cases.rows.design.column(term.columns[0]), None
    sources = [column for predictor in own for column in predictor.expression.columns]
    cases.require(len(sources) == 1, "a term of one variable", "gf.plots.effects")
    (formula,) = fitted_formulas(cases.parts, cases.purpose)
    return sources[0], formula.variables.numbers(sources[0]), None
