"""From a solution to its estimates, with the covariance that the options ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.matrix import Design
from glmfast.errors import Note
from glmfast.fitting.collapse import examine
from glmfast.fitting.lone_directions import lone_before_absorbing, lone_directions
from glmfast.fitting.options import FitOptions
from glmfast.fitting.sandwich import Scores, sandwich_meat
from glmfast.results.covariance import DenseCovariance
from glmfast.results.estimates import Estimates
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.rows import Rows
from glmfast.solver.solve import Solution
from glmfast.solver.stream import AnyRows


class Inferred(NamedTuple):
    estimates: Estimates
    n_clusters: int | None
    df_tests: float
    notes: list[Note]


def infer(
    solution: Solution,
    rows: AnyRows,
    clusters: Sequence[Any],
    chosen: FitOptions,
    names: Sequence[str],
    scores_of: Callable[[Rows], Scores],
    of_parameters: Callable[[Floats], Floats] | None = None,
    plain: Design | None = None,
    penalty: Floats | None = None,
) -> Inferred:
    """With several predictors, `of_parameters` takes a matrix from their columns to parameters.

    Where the scores' columns are within absorbed levels, `plain` has them as they were. The
    `penalty` of smooths is a diagonal that the solution's information has in it.
    """
    totals, basis, inverse = rows.totals, solution.basis, solution.inverse_information
    df_tests = df_resid = totals.n_observations - solution.rank
    n_clusters = None
    notes: list[Note] = []
    if chosen.covariance.kind == "nonrobust":
        scale = solution.dispersion(chosen.scale, df_resid)
        covariance = DenseCovariance(basis, inverse if scale == 1 else scale * inverse)
    elif df_resid <= 0:
        covariance = DenseCovariance(basis, np.full_like(inverse, np.nan))
    else:
        meat = sandwich_meat(rows, clusters, scores_of, chosen, solution.rank)
        if penalty is not None:
            # It stands for the curves' bias, as it does in the model-based covariance.
            prior = np.diag(penalty)
            information = None if meat.information is None else meat.information + prior
            scale = solution.dispersion(chosen.scale, df_resid)
            meat = meat._replace(matrix=meat.matrix + scale * prior, information=information)
        bread = inverse if meat.information is None else inverse_of_indefinite(meat.information)
        if of_parameters is None:
            matrix, spread = meat.matrix, solution.pearson / df_resid
        else:
            matrix, spread = of_parameters(meat.matrix), totals.weight / totals.n_observations
        if plain is None:
            lone = lone_directions(
                rows, clusters, meat, scores_of, of_parameters or np.asarray, chosen
            )
        else:
            assert isinstance(rows, Rows)
            lone = lone_before_absorbing(rows.with_design(plain), clusters[: len(meat.groupings)])
        tolerance, own = chosen.settings.tolerance, meat._replace(matrix=matrix)
        found = examine(bread, own, inverse, spread, basis, names, tolerance, lone)
        covariance = DenseCovariance(basis, found.covariance, found.vanished, found.unseen)
        notes = meat.notes + found.notes
        if chosen.covariance.kind == "cluster":
            n_clusters = min(way.n_clusters for way in meat.groupings)
        if meat.df is not None and chosen.covariance.cluster_df:
            df_tests = meat.df
    df = df_tests if chosen.uses_t else None
    estimates = Estimates(
        solution.coefficients, covariance, solution.aliased, solution.separated, df
    )
    return Inferred(estimates, n_clusters, df_tests, notes)
