"""Plots of a mixed model's groups."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast.errors import known_name
from glmfast.plots import canvas
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of

_MOST_NAMED, _MOST_DRAWN = 40, 500


def random_effects(
    fit: Fit,
    group: str | None = None,
    effect: str | None = None,
    alpha: float = 0.05,
    *,
    ax: Any = None,
) -> Any:
    """The levels of a grouping in the order of one effect, each with its interval.

    By default the first effect of the first grouping. Of more than 500 levels, that many are drawn,
    evenly spaced in rank.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.glm("y ~ (1 | g)", {"y": [1, 3, 4, 8, 9, 11], "g": list("aabbcc")})
    >>> drawn = gf.plots.random_effects(fit)
    """
    effects = parts_of(fit, "gf.plots.random_effects").random
    assert effects is not None
    groups = [own.grouping.name for own in effects.encodings]
    place = 0 if group is None else groups.index(known_name("grouping", group, groups))
    encoding, own = effects.encodings[place], effects.factors[place]
    column = (
        0 if effect is None else encoding.names.index(known_name("effect", effect, encoding.names))
    )
    count, critical = len(own.modes), critical_value(alpha, None)
    ranks = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(np.int64)
    levels = np.argsort(own.modes[:, column], kind="stable")[ranks]
    modes, margins = own.modes[levels, column], critical * own.deviations[levels, column]
    is_named = count <= _MOST_NAMED
    size = (6.4, max(3.0, 1 + 0.2 * count) if is_named else 4.8)
    label = f"{encoding.names[column]}, with a {100 * (1 - alpha):g}% interval"
    ax = canvas.axes(
        ax, "Random effects", label, groups[place] if is_named else f"Rank in {groups[place]}", size
    )
    ax.axvline(0, color=canvas.GUIDE, linewidth=0.8, linestyle="--")
    style = (
        {"color": canvas.POINTS}
        if is_named
        else {"color": canvas.POINTS, "alpha": 0.25, "linewidth": 0.6}
    )
    ax.hlines(ranks + 1, modes - margins, modes + margins, **style)
    ax.plot(modes, ranks + 1, "o", color=canvas.POINTS, markersize=4 if is_named else 1.5)
    if is_named:
        names = (
            ":".join(map(str, name)) if isinstance(name, tuple) else name
            for name in encoding.grouping.index()[levels]
        )
        ax.set_yticks(ranks + 1, list(map(canvas.literal, names)))
    return ax
