"""The facts that a fit of any kind has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from glmfast.errors import Note
from glmfast.fitting.options import FitOptions
from glmfast.fitting.wald_estimates import Inferred
from glmfast.results.facts import Facts
from glmfast.solver.rows import Totals
from glmfast.solver.solve import Solution


def common_facts(
    response_name: str,
    solution: Solution,
    totals: Totals,
    chosen: FitOptions,
    inferred: Inferred,
    notes: Sequence[Note],
    iterations: int = 0,
    **own: Any,
) -> Facts:
    """With the kind's `own`. By default the iterations are those of the solution."""
    return Facts(
        response_name=response_name,
        converged=solution.converged,
        iterations=iterations or solution.history.iterations,
        n_rows=totals.n_rows,
        n_observations=totals.n_observations,
        rank=solution.rank,
        df_tests=inferred.df_tests,
        notes=tuple(notes),
        convention=chosen.convention,
        cov_type=chosen.covariance.kind,
        n_clusters=inferred.n_clusters,
        distances=tuple(solution.history.distances),
        **own,
    )
