"""A model fitted along a sequence of penalties."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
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
    warn,
    warn_of,
)
from glmfast.families import Family
from glmfast.models.glm import GLM
from glmfast.models.preparation import refuse_empty_response, row_notes
from glmfast.penalized.descent import Optimum, PathFollower
from glmfast.penalized.fit import PenalizedFacts, PenalizedFit, penalty_name
from glmfast.penalized.folds import Fold, read_folds
from glmfast.penalized.ridge import ridge_spread
from glmfast.penalized.standardized import Penalty, Standardized
from glmfast.penalized.validation import cross_validate
from glmfast.progress import advance, tracking
from glmfast.solver.newton import Settings
from glmfast.solver.passes import row_terms
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve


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
    problem = _Problem(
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
    alphas = _read_alphas(alphas)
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
    return Path(
        model, problem, follower.columns, alphas, optima, losses, [note.text for note in notes]
    )


class Path:
    """The result of `elastic_net`.

    Attributes
    ----------
    alphas
        In the order given.
    params
        A row per alpha and a column per coefficient.
    table
        A row per alpha: `nonzero`, `deviance`, `converged`, and after cross-validation the held-out
        mean deviance as `cv_deviance` with its `cv_se`.
    best_alpha, alpha_1se
        The alpha of least held-out deviance, and the largest within one standard error of that.
        None without cross-validation.
    notes
        Every warning and decision, as sentences.
    """

    def __init__(
        self,
        model: GLM,
        problem: _Problem,
        columns: Standardized,
        alphas: Floats,
        optima: list[Optimum],
        losses: tuple[Floats, Floats] | None,
        notes: list[str],
    ) -> None:
        import pandas as pd

        self.model, self._problem, self._columns, self._optima = model, problem, columns, optima
        self.alphas, self.l1_ratio, self.notes = alphas, problem.penalty.l1_ratio, notes
        index = pd.Index(alphas, name="alpha")
        self.params = pd.DataFrame(
            np.array([o.coefficients for o in optima]), index, model.exog_names
        )
        penalized = np.arange(self.params.shape[1]) != columns.intercept
        table = {"nonzero": np.count_nonzero(self.params.to_numpy()[:, penalized], axis=1)}
        table |= {
            name: np.array([getattr(o, name) for o in optima]) for name in ("deviance", "converged")
        }
        self.table = pd.DataFrame(table, index)
        self.best_alpha = self.alpha_1se = None
        if losses is not None:
            means, errors = self.table["cv_deviance"], self.table["cv_se"] = losses
            self.best_alpha = alphas[means == means.min()].max()
            self.alpha_1se = alphas[
                means <= means.min() + np.nan_to_num(errors[means.argmin()])
            ].max()

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold at every alpha."""
        return bool(self.table["converged"].all())

    def at(self, alpha: float | str) -> PenalizedFit:
        """The fit at an alpha, or at the ``"best"`` or the ``"1se"`` one. An alpha that is not on
        the path is solved for, not interpolated."""
        if isinstance(alpha, str):
            chosen = (
                self.best_alpha
                if options.one_of("alpha", alpha, ("best", "1se")) == "best"
                else self.alpha_1se
            )
            if chosen is None:
                raise InputError(
                    f"the {alpha!r} alpha needs cross-validation. Pass cv= to gf.elastic_net."
                )
            alpha = chosen
        (value,) = _read_alphas([alpha]).tolist()
        problem, rows = self._problem, self._columns.rows
        data: Any = self.model._data
        if value not in self.alphas or not self.l1_ratio:
            data.watch_design()
        if value in self.alphas:
            optimum = self._optima[self.alphas.tolist().index(value)]
        else:
            follower = PathFollower(
                self._columns, problem.family, problem.penalty, problem.settings
            )
            (optimum,) = problem.follow(follower, np.array([value]))
            if not optimum.converged:
                warn(f"The fit at alpha={value:g} did not converge.", ConvergenceWarning)
        df, errors, scale = float(np.count_nonzero(optimum.coefficients)), None, math.nan
        if not self.l1_ratio:
            eta = self.model._rows.linear_predictor(optimum.coefficients)
            (weights,) = row_terms(rows, problem.family, eta, "information")
            df, variances = ridge_spread(
                self._columns, weights, value * problem.penalty.weights(self._columns)[1]
            )
            left = rows.totals.n_observations - df
            scale = optimum.pearson / left if left > 0 else math.nan
            scale = scale if problem.family._has_dispersion else 1.0
            errors = np.sqrt(scale * variances)
        prepared = data.prepared()
        facts = PenalizedFacts(
            response_name=prepared.response_name,
            alpha=value,
            l1_ratio=self.l1_ratio,
            converged=optimum.converged,
            iterations=optimum.iterations,
            n_rows=rows.totals.n_rows,
            deviance=optimum.deviance,
            effective_df=df,
            scale=scale,
            notes=tuple(self.notes),
        )
        return PenalizedFit(
            optimum.coefficients, errors, facts, problem.family, prepared.encoding, self.model
        )

    def __iter__(self) -> Iterator[PenalizedFit]:
        return map(self.at, self.alphas)

    def __len__(self) -> int:
        return len(self.alphas)

    def __repr__(self) -> str:
        best = (
            ""
            if self.best_alpha is None
            else f"; best {self.best_alpha:.4g}, 1se {self.alpha_1se:.4g}"
        )
        return (
            f"<{penalty_name(self.l1_ratio)} path: {len(self):,} alphas from "
            f"{self.alphas.max():.4g} to {self.alphas.min():.4g}{best}>"
        )


@dataclass(frozen=True)
class _Problem:
    family: Family
    penalty: Penalty
    settings: Settings
    intercept: int | None

    def follower(self, rows: Rows) -> PathFollower:
        columns = Standardized.of(rows, self.intercept, self.penalty.standardize)
        return PathFollower(columns, self.family, self.penalty, self.settings)

    def follow(self, follower: PathFollower, alphas: Floats) -> list[Optimum]:
        """From the largest alpha down, whatever their order."""
        optima = {}
        for alpha in sorted(set(alphas.tolist()), reverse=True):
            optima[alpha] = follower.solve(alpha) if alpha else self._unpenalized(follower.columns)
            advance("alphas")
        return [optima[alpha] for alpha in alphas.tolist()]

    def _unpenalized(self, columns: Standardized) -> Optimum:
        usable, coefficients = np.flatnonzero(columns.usable), np.zeros(len(columns.usable))
        if len(usable) > columns.rows.totals.n_rows:
            raise InputError("with more columns than rows, every alpha must be positive.")
        solution = solve(
            columns.rows.select(usable), self.family, Settings(self.settings.max_iterations)
        )
        coefficients[usable] = solution.coefficients
        finite = solution.converged and not solution.n_separated_rows
        return Optimum(
            columns.to_model(coefficients),
            solution.deviance,
            solution.pearson,
            finite,
            solution.history.iterations,
        )


def _read_alphas(given: Any) -> Floats:
    alphas = np.atleast_1d(as_numbers(given, "alphas")).astype(np.float64)
    if alphas.ndim != 1 or not len(alphas):
        raise InputError("alphas must be one number or a list of them.")
    if (wrong := ~(alphas >= 0) | np.isinf(alphas)).any():
        raise InputError(
            f"an alpha must be finite and not negative, but one is {alphas[wrong][0]:g}."
        )
    return alphas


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
