"""Where the search for an estimating equation's root starts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from glmfast.errors import InputError, listing
from glmfast.families import Family
from glmfast.fitting.data import Prepared
from glmfast.fitting.glm_estimator import solve_model
from glmfast.fitting.options import FitOptions, read_start
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution


def plain_start(
    family: Family, prepared: Prepared, rows: Rows, chosen: FitOptions, start_params: Any
) -> ShapedSolution:
    """The plain fit, which also finds the aliased columns and any shape."""
    names = list(map(str, prepared.encoding.column_names))
    rough = replace(chosen, settings=Settings(tolerance=1e-4), firth=False)
    try:
        shaped = solve_model(
            rows, family, rough, None, prepared.response_name, prepared.encoding.constant
        )
    except (InputError, OverflowError):
        prepared.refuse_bad_values()
        raise
    solution = shaped.solution
    if solution.n_separated_rows:
        places = np.flatnonzero(solution.separated.directions.any(axis=1))
        raise InputError(
            "the response is separated, so there is no finite estimate for "
            f"{listing([repr(names[k]) for k in places])}. Merge or remove those levels or "
            "columns."
        )
    if solution.on_boundary:
        raise InputError(
            f"the plain fit lies on the edge of the means that the {family.link.name} "
            "link allows, where the equation has no root. Use the family's default link."
        )
    if start_params is None:
        return shaped
    start = solution.aliased.fold(read_start(start_params, names))
    return replace(shaped, solution=replace(solution, coefficients=start))
