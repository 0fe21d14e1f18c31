"""The fits along a sequence of penalties."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.design.numbers import as_numbers
from glmfast.distributions.family import FamilyDistribution
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import (
    ConvergenceWarning,
    InputError,
    Note,
    warn,
)
from glmfast.families import Family
from glmfast.penalized.descent import Optimum, PathFollower
from glmfast.penalized.fit import PenalizedEstimator, PenalizedFit
from glmfast.penalized.ridge import ridge_spread
from glmfast.penalized.standardized import Penalty, Standardized
from glmfast.progress import advance
from glmfast.results.covariance import Covariance, DiagonalOnly
from glmfast.results.description import penalty_name
from glmfast.results.estimates import Estimates
from glmfast.results.facts import Facts
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.newton import Settings
from glmfast.solver.passes import row_terms
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.solve import solve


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
        model: Any,
        problem: PathProblem,
        columns: Standardized,
        alphas: Floats,
        optima: list[Optimum],
        losses: tuple[Floats, Floats] | None,
        notes: list[Note],
    ) -> None:
        import pandas as pd

        self.model, self._problem, self._columns, self._optima = model, problem, columns, optima
        self.alphas, self.l1_ratio = alphas, problem.penalty.l1_ratio
        self._notes, self.notes = tuple(notes), [note.text for note in notes]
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
        (value,) = read_alphas([alpha]).tolist()
        problem, data = self._problem, self.model._data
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
        return PenalizedFit(self._parts_at(value, optimum), self.model)

    def _parts_at(self, alpha: float, optimum: Optimum) -> Parts:
        family, data, coefficients = self._problem.family, self.model._data, optimum.coefficients
        prepared, n_nonzero = data.prepared(), int(np.count_nonzero(coefficients))
        rows, encoding, totals = prepared.rows, prepared.encoding, prepared.rows.totals
        df, variances = float(n_nonzero), None
        if not self.l1_ratio:
            (weights,) = row_terms(rows, family, rows.linear_predictor(coefficients), "information")
            l2 = alpha * self._problem.penalty.weights(self._columns)[1]
            df, variances = ridge_spread(self._columns, weights, l2)
        scale = 1.0
        if family._has_dispersion:
            left = totals.n_observations - df
            scale = optimum.pearson / left if left > 0 else math.nan
        facts = Facts(
            response_name=prepared.response_name,
            converged=optimum.converged,
            iterations=optimum.iterations,
            n_rows=totals.n_rows,
            n_observations=totals.n_observations,
            rank=n_nonzero,
            df_tests=math.nan,
            notes=self._notes,
            deviance=optimum.deviance,
            pearson_chi2=optimum.pearson,
            scale=scale,
            scale_estimated=family._has_dispersion,
            penalty=alpha,
            l1_ratio=self.l1_ratio,
            effective_df=df,
        )
        covariance = Covariance() if variances is None else DiagonalOnly(np.sqrt(scale * variances))
        nothing = NullSpace.empty(len(coefficients))
        specification = self.model._specification
        specifications = () if specification is None else (specification,)
        return Parts(
            PenalizedFit._kind,
            encoding.column_names,
            (LinearPredictor.of_all(encoding),),
            FamilyDistribution(family, scale),
            Estimates(coefficients, covariance, nothing, nothing),
            facts,
            PenalizedEstimator(rows, family),
            Training((rows,), (prepared.inputs,), (data.watch_design,), specifications, data),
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
class PathProblem:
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


def read_alphas(given: Any) -> Floats:
    alphas = np.atleast_1d(as_numbers(given, "alphas")).astype(np.float64)
    if alphas.ndim != 1 or not len(alphas):
        raise InputError("alphas must be one number or a list of them.")
    if (wrong := ~(alphas >= 0) | np.isinf(alphas)).any():
        raise InputError(
            f"an alpha must be finite and not negative, but one is {alphas[wrong][0]:g}."
        )
    return alphas


def standardized_coefficients(path: Path) -> Floats:
    """A row per alpha, in units of each column's spread, and with 0 for the intercept."""
    values = path.params.to_numpy() * path._columns.spreads
    if path._columns.intercept is not None:
        values[:, path._columns.intercept] = 0
    return values
