"""The plots that suit a family, on one sheet."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from glmfast.diagnostics.cases import fitted_rows
from glmfast.diagnostics.fitted_rows import FittedRows
from glmfast.inference.holdout import Scored
from glmfast.plots import canvas, leverages, rowwise, tariffs
from glmfast.plots.agreement import (
    draw_binned_residuals,
    draw_roc,
    draw_rootogram,
)
from glmfast.results.abilities import Trait
from glmfast.results.fit import Fit


def diagnostics(fit: Fit) -> Any:
    """A Figure with the plots that suit the model: six for a GLM.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.GLM([1, 0, 4, 3, 9, 7], gf.add_constant([1, 2, 3, 4, 5, 6]), "poisson").fit()
    >>> drawn = gf.plots.diagnostics(fit)
    """
    cases = fitted_rows(fit, "gf.plots.diagnostics")
    drawings: list[Callable[[Any, Any], Any]] = [draw_binned_residuals, _draw_calibration]
    if cases.is_binary:
        drawings.append(draw_roc)
    elif cases.parts.has(Trait.MEAN):
        third = (
            draw_rootogram if cases.is_count and cases.mean(cases.mu) < 20 else _draw_calibration
        )
        drawings = [rowwise.draw_residuals_fitted, rowwise.draw_scale_location, third]
    if cases.parts.has(Trait.ORDER):
        drawings.append(rowwise.draw_qq)
    if cases.has_leverage:
        drawings += [leverages.draw_residuals_leverage, leverages.draw_cooks_distance]
    down = 1 if len(drawings) < 4 else 2
    across = len(drawings) // down
    figure, grid = canvas.pyplot().subplots(
        down, across, figsize=(4 * across, 3.5 * down), layout="constrained"
    )
    for draw, ax in zip(drawings, grid.flat, strict=True):
        draw(cases, ax)
    return figure


def _draw_calibration(cases: FittedRows, ax: Any) -> Any:
    return tariffs.draw_calibration(Scored.of_training(cases.parts, cases.purpose), ax)
