"""Ridge, lasso and elastic net: a model fitted along a sequence of penalties."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.design import tables
from glmfast.design.inputs import Encoding
from glmfast.design.numbers import as_numbers
from glmfast.errors import (
    ConvergenceWarning,
    InputError,
    Note,
    known_name,
    listing,
    warn_of,
)
from glmfast.fitting.preparation import refuse_empty_response, row_notes
from glmfast.models.glm import GLM
from glmfast.penalized.descent import Optimum, PathFollower
from glmfast.penalized.folds import Fold, read_folds
from glmfast.penalized.path import Path, PathProblem, read_alphas
from glmfast.penalized.standardized import Penalty
from glmfast.penalized.validation import cross_validate
from glmfast.progress import tracking
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows


def elastic_net(
    model: GLM,
    alphas: Any = None,
    l1_ratio: float = 1.0,
    standardize: bool = True,
    cv: Any = None,
    *,
    penalty_factors: Any = None,
    n_alphas: int = 100,
    groups: Any = None,
    seed: int = 0,
    tol: float = 1e-7,
    maxiter: int = 100,
    threads: int | None = None,
    progress: bool | str = "auto",
) -> Path:
    """Minimize half the mean deviance plus alpha · (l1_ratio · ‖β‖₁ + (1 − l1_ratio) · ‖β‖² / 2).

    Parameters
    ----------
    model
        A `GLM`, from arrays or a formula. Its intercept has no penalty.
    alphas
        By default `n_alphas` of them, down from the smallest that leaves every coefficient at zero.
    l1_ratio
        1 for the lasso, 0 for ridge.
    standardize
        Whether the penalty is on columns of unit variance. Coefficients keep the original scale.
    cv
        A number of folds, drawn with `seed`; a scikit-learn splitter, which gets `groups`; or pairs
        of training and test positions. A number splits frequencies and trials as observations.
    penalty_factors
        A dict by term, or a value per coefficient. The default is 1, and 0 leaves a term free.
    tol
        How far the optimality conditions may miss, relative to the size of a row's score.
    maxiter, threads, progress
        As in `GLM.fit`, with the limit for each alpha.

    Examples
    --------
    >>> import glmfast as gf
    >>> model = gf.GLM.from_formula("y ~ x", {"y": [0, 4], "x": [-1, 1]})
    >>> gf.elastic_net(model, [3, 0.5]).params["x"].round(6).to_dict()
    {3.0: 0.0, 0.5: 1.5}
    """
    if not isinstance(model, GLM):
        raise InputError(
            "gf.elastic_net needs a model, from gf.GLM or gf.GLM.from_formula, not a "
            f"{type(model).__name__}. A fit has its model as fit.model."
        )
    if model._is_mixed:
        raise InputError(
            "a penalised fit cannot have random terms. Write the grouping among the terms, where "
            "the penalty shrinks its levels too."
        )
    if model._has_smooths:
        raise InputError(
            "gf.elastic_net fits no smooths, which have a penalty of their own. Write bs(x, df=10)."
        )
    if model._absorbs:
        raise InputError("gf.elastic_net absorbs no factors. Write them among the terms.")
    family, rows = model.family, model._rows.using_threads(options.threads(threads))
    if family._shape_unknown:
        raise InputError(
            f"a penalised fit does not estimate {family._shape_name}. Give it in the family."
        )
    if not 0 <= options.number("l1_ratio", l1_ratio) <= 1:
        raise InputError(f"l1_ratio must be between 0 and 1, not {l1_ratio!r}.")
    data: Any = model._data
    prepared = data.prepared()
    tables.refuse_not_finite(rows.design, list(map(str, model.exog_names)), prepared.inputs.labels)
    data.watch_design()
    refuse_empty_response(rows, family, prepared.response_name)
    factors = _read_factors(penalty_factors, prepared.encoding)
    problem = PathProblem(
        family,
        Penalty(float(l1_ratio), factors, options.flag("standardize", standardize)),
        Settings(options.whole_number("maxiter", maxiter, 1), options.number("tol", tol, 0)),
        prepared.encoding.constant,
    )
    folds: list[Fold] = []
    notes = [*prepared.notes, *row_notes(rows, prepared.n_given)]
    if cv is not None or groups is not None:
        folds, fold_notes = read_folds(
            cv, rows, prepared.inputs.labels, family, groups, options.whole_number("seed", seed, 0)
        )
        notes += fold_notes
    follower = problem.follower(rows)
    if alphas is None:
        share = 1e-4 if rows.totals.n_rows > rows.n_columns else 1e-2
        largest = follower.largest_alpha or 1.0
        alphas = np.geomspace(
            largest, share * largest, options.whole_number("n_alphas", n_alphas, 1)
        )
    alphas = read_alphas(alphas)
    unsettled: list[Optimum] = []

    def in_fold(training: Rows) -> list[Floats]:
        optima = problem.follow(problem.follower(training), alphas)
        unsettled.extend(optimum for optimum in optima if not optimum.converged)
        return [optimum.coefficients for optimum in optima]

    with tracking("Fitting", "alphas", progress, len(alphas) * (1 + len(folds))):
        optima = problem.follow(follower, alphas)
        losses = cross_validate(family, folds, in_fold) if folds else None
    notes += _path_notes(prepared.encoding, follower, alphas, optima)
    if unsettled:
        notes.append(
            Note(f"{len(unsettled):,} fits within the folds did not converge.", ConvergenceWarning)
        )
    warn_of(notes)
    return Path(model, problem, follower.columns, alphas, optima, losses, notes)


def _read_factors(given: Any, encoding: Encoding) -> Floats:
    factors = np.ones(len(encoding.column_names))
    if isinstance(given, Mapping) or hasattr(given, "items"):
        places = {str(name): [k] for k, name in enumerate(encoding.column_names)}
        places |= {term.name: list(term.columns) for term in encoding.terms}
        for name, factor in given.items():
            columns = places[known_name("term", name, places)]
            factors[columns] = options.number(f"the penalty factor of {name!r}", factor)
    elif given is not None:
        if (values := as_numbers(given, "penalty_factors")).shape != factors.shape:
            raise InputError(
                f"penalty_factors must be a dict by term, or {len(factors):,} numbers."
            )
        factors[:] = values
    if not np.all((factors >= 0) & (factors < np.inf)):
        raise InputError("a penalty factor must be finite and not negative.")
    return factors


def _path_notes(
    encoding: Encoding, follower: PathFollower, alphas: Floats, optima: list[Optimum]
) -> Iterator[Note]:
    if constant := [
        repr(encoding.column_names[k]) for k in np.flatnonzero(~follower.columns.usable).tolist()
    ]:
        yield Note(f"Constant columns get a zero: {listing(constant)}.")
    if failed := [
        f"{alpha:.4g}" for alpha, o in zip(alphas, optima, strict=True) if not o.converged
    ]:
        text = (
            f"The optimality conditions do not hold at alpha = {listing(failed)}. Raise maxiter, "
            "or use larger alphas: the optimum may be infinite, or on the edge of the valid means."
        )
        yield Note(text, ConvergenceWarning)
