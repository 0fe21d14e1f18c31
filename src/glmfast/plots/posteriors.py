"""Plots of a Bayesian fit's draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.errors import known_name
from glmfast.plots import canvas
from glmfast.results.fit import Fit, parts_of
from glmfast.results.posterior import central_limits, replicated

_SHOWN, _REPLICATES, _MOST_ROWS = 9, 50, 20_000
_DRAWN, _SEEN = {"color": "#a9c9e0", "lw": 0.6}, {"color": canvas.TREND, "lw": 1.8}


def traces(fit: Fit, parameters: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """Each chain's draws in their order, of the first nine parameters or of those named. They
    should look like the same noise.

    Examples
    --------
    >>> import glmfast as gf
    >>> drawn = gf.plots.traces(gf.bayesian("y ~ 1", {"y": [1, 3, 4] * 9}, method="laplace"))
    """
    chains = _chains(fit, "gf.plots.traces", parameters, ax)
    drawn, panels = canvas.panels(len(chains), ax, "parameters")
    for (name, draws), panel in zip(chains.items(), panels, strict=False):
        canvas.axes(panel, canvas.tick_name(name), "Draw", "").plot(draws.T, lw=0.4, alpha=0.7)
    return drawn


def posteriors(
    fit: Fit, parameters: str | Sequence[str] | None = None, alpha: float = 0.05, *, ax: Any = None
) -> Any:
    """A histogram of the draws of each, with its central interval as a bar.

    Examples
    --------
    >>> import glmfast as gf
    >>> drawn = gf.plots.posteriors(gf.bayesian("y ~ 1", {"y": [1, 3, 4] * 9}, method="laplace"))
    """
    chains = _chains(fit, "gf.plots.posteriors", parameters, ax)
    limits = [central_limits(own.ravel(), alpha) for own in chains.values()]
    drawn, panels = canvas.panels(len(chains), ax, "parameters")
    for (name, draws), ends, panel in zip(chains.items(), limits, panels, strict=False):
        canvas.axes(
            panel,
            canvas.tick_name(name),
            f"Value, and its {canvas.level(alpha)} interval",
            "Density",
        )
        shown = tuple(central_limits(draws.ravel(), min(alpha, 0.002)))
        panel.hist(draws.ravel(), 40, range=shown, density=True, color="#a9c9e0")
        panel.plot(ends, [0, 0], lw=5, color=canvas.TREND, clip_on=False, solid_capstyle="butt")
    return drawn


def predictive_check(fit: Fit, *, ax: Any = None) -> Any:
    """The distribution function of the responses, over those of 50 sets that the model draws.

    Of a response that is 0 or 1 that says little, so its shares are drawn by the fitted chance.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.bayesian("y ~ 1", {"y": [1, 3, 4] * 9}, method="laplace")
    >>> drawn = gf.plots.predictive_check(fit)
    """
    parts, generator = parts_of(fit, "gf.plots.predictive_check"), np.random.default_rng(0)
    rows, posterior = parts.in_memory("gf.plots.predictive_check").rows, parts.estimates.posterior
    assert posterior is not None
    counts = rows.observation_counts
    chosen: Any = (
        np.repeat(np.arange(len(rows)), counts.astype(np.int64))
        if counts.sum() <= _MOST_ROWS
        else []
    )
    if len(chosen) != counts.sum():
        chosen = generator.choice(
            len(rows), min(int(counts.sum()) + 1, _MOST_ROWS), p=counts / counts.sum()
        )
    rows = rows.take(np.sort(chosen))
    draws = np.linspace(0, len(posterior.draws) - 1, _REPLICATES).astype(np.int64)
    eta = rows.design.times(posterior.coefficients[draws].T) + rows.offset_or_zeros[:, np.newaxis]
    responses = replicated(posterior, parts.family, generator, eta, rows.variance_weights, draws)
    name, y = parts.facts.response_name, rows.response
    if parts.family.is_proportion and np.all(rows.variance_weights == 1):
        ax = canvas.axes(ax, "Predictive check", "Fitted chance", f"Share with {name}")
        chances, ones = parts.family.link.inverse(eta).mean(axis=1), np.ones(len(rows))
        x, _, sizes = canvas.binned_means(chances, y, ones, 10)
        shown = sizes >= len(rows) / 30  # ties can leave a bin a few rows, whose share is noise
        shares = [
            canvas.binned_means(chances, own, ones, 10)[1][shown] for own in (y, *responses.T)
        ]
        drawn = ax.plot(x[shown], np.transpose(shares[1:]), ".-", **_DRAWN)[0]
        (seen,) = ax.plot(x[shown], shares[0], "o-", **_SEEN)
    else:
        ax = canvas.axes(ax, "Predictive check", name, "Share of rows up to it")
        drawn, seen = _distribution_functions(ax, responses, y)
    canvas.legend(ax, [seen, drawn], ["Observed", "Drawn from the model"], loc="lower right")
    return ax


def _distribution_functions(ax: Any, responses: Floats, y: Floats) -> tuple[Any, Any]:
    shares = np.linspace(0, 1, min(len(y), 500) + 1)
    curves = [np.nanquantile(own, shares, axis=0, method="inverted_cdf") for own in (responses, y)]
    drawn = ax.plot(curves[0], shares, drawstyle="steps-post", **_DRAWN)[0]
    (seen,) = ax.plot(curves[1], shares, drawstyle="steps-post", **_SEEN)
    low, high = np.nanquantile(responses, [0.001, 0.999])
    ax.set_xlim(*np.sort([min(low, curves[1][0]), max(high, curves[1][-1]) + 1e-9]))
    return drawn, seen


def _chains(fit: Fit, purpose: str, parameters: Any, ax: Any) -> dict[str, Floats]:
    parts = parts_of(fit, purpose)
    posterior, names = parts.estimates.posterior, parts.drawn_names
    assert posterior is not None
    wanted = (
        names[: _SHOWN if ax is None else 1]
        if parameters is None
        else np.atleast_1d(parameters).tolist()
    )
    places = [names.index(known_name("parameter", own, names)) for own in wanted]
    return {names[k]: posterior.draws[:, k].reshape(posterior.n_chains, -1) for k in places}
