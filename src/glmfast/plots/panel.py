"""The plots that suit a family, on one sheet."""

from __future__ import annotations

from typing import Any

from glmfast.diagnostics.cases import Cases
from glmfast.plots import canvas, rowwise
from glmfast.plots.agreement import (
    draw_binned_residuals,
    draw_calibration,
    draw_roc,
    draw_rootogram,
)
from glmfast.results.fit import Fit


def diagnostics(fit: Fit) -> Any:
    """A Figure with the six plots that suit the family.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.diagnostics(fit)
    """
    cases = Cases(fit, "gf.plots.diagnostics")
    if cases.is_binary:
        drawings = [draw_binned_residuals, draw_calibration, draw_roc]
    else:
        third = draw_rootogram if cases.is_count and cases.mean(cases.mu) < 20 else draw_calibration
        drawings = [rowwise.draw_residuals_fitted, rowwise.draw_scale_location, third]
    drawings += [rowwise.draw_qq, rowwise.draw_residuals_leverage, rowwise.draw_cooks_distance]
    figure, grid = canvas.pyplot().subplots(2, 3, figsize=(12, 7), layout="constrained")
    for draw, ax in zip(drawings, grid.flat, strict=True):
        draw(cases, ax)
    return figure
