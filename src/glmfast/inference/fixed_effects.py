"""The values of the effects that a model has absorbed."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmfast.results.fit import Fit, parts_of


def fixed_effects(fit: Fit) -> dict[str, Any]:
    """For each absorbed factor, a table of its levels: `estimate`, `rows` and `reference`.

    The estimates are on the scale of the link, and infinite for a level whose rows are all
    separated. The first factor holds the intercept, and a `reference` level is set to zero.
    Printing the result states that rule for this fit, as does each table's
    ``attrs["normalization"]``.

    Examples
    --------
    >>> import glmfast as gf
    >>> data = {"y": [1, 3, 4, 8], "shop": list("aabb"), "day": [1, 2, 1, 2]}
    >>> days = gf.fixed_effects(gf.glm("y ~ 1 | shop + day", data))["day"]
    >>> days["estimate"].round(6).to_dict()
    {1: 0.0, 2: 3.0}
    """
    import pandas as pd

    effects = parts_of(fit, "gf.fixed_effects").effects
    assert effects is not None
    names = [grouping.name for grouping in effects.groupings]
    rule = f"The effects of {names[0]!r} include the intercept."
    if len(names) > 1:
        rule += (
            " Each later factor has a reference level of zero in each set of levels that rows "
            "connect, and effects can be compared only within such a set."
        )
    if effects.n_arbitrary:
        rule += (
            f" That leaves {effects.n_arbitrary:,} combinations of effects that no row can see, so "
            "these values are one of many with the same predictions. Only sums such as those of "
            "the rows have a meaning."
        )
    tables = _Tables()
    for grouping, own in zip(effects.groupings, effects.factors, strict=True):
        estimates = np.where((own.rows > 0) | (own.effects != 0), own.effects, np.nan)
        columns = {"estimate": estimates, "rows": own.rows.astype(np.int64)}
        table = pd.DataFrame({**columns, "reference": own.is_reference}, grouping.index())
        table.attrs["normalization"] = rule
        tables[grouping.name] = table
    return tables


class _Tables(dict[str, Any]):
    def __repr__(self) -> str:
        import textwrap

        rules = {table.attrs.get("normalization", "") for table in self.values()}
        return "\n\n".join([*map(repr, self.values()), *(textwrap.fill(r, 100) for r in rules)])
