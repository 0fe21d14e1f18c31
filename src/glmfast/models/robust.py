"""A GLM that resists outliers: Cantoni and Ronchetti's quasi-likelihood estimator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats
from glmfast.design.inputs import MAX_COEFFICIENTS, Inputs
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, InputError, Note, warn_of
from glmfast.families import Family
from glmfast.fitting.arguments import given_vectors
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.equation_start import plain_start
from glmfast.fitting.family_model import FamilyModel, with_totals
from glmfast.fitting.options import COMMON_OPTIONS, FitOptions, read_options, with_covariance
from glmfast.fitting.sandwich import Scores
from glmfast.fitting.wald_estimates import infer
from glmfast.progress import tracking
from glmfast.results.abilities import OF_EQUATIONS, Kind
from glmfast.results.covariance import DenseCovariance
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.equations.far_rows import leverage_weights
from glmfast.solver.equations.huber import RESISTANT_FAMILIES, HuberEquation
from glmfast.solver.equations.root import Balance, find_root
from glmfast.solver.newton import Settings
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution, Solution, solve

_SAMPLED_FROM = 100_000  # rows


class RobustFit(Fit):
    """The result of `robust`."""

    _kind = Kind(
        "robust",
        "Outlier-resistant fit",
        OF_EQUATIONS,
        "Use fit.conf_int(), Wald tests, or the fit of gf.glm. ",
    )

    @property
    def robustness_weights(self) -> Any:
        """For each row, min(1, tuning / |r|) of its scaled Pearson residual r, times its weight
        for leverage."""
        parts, tuning = self._parts, self._parts.facts.tuning
        training = parts.in_memory("the robustness weights")
        sizes = np.abs(np.asarray(self.resid_pearson)) / np.sqrt(self.scale)
        weights = tuning / np.maximum(sizes, tuning)
        if parts.facts.by_leverage:
            weights *= _leverage_weights(training.inputs[0], training.rows)
        return parts.by_row(weights)


def robust(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    tuning: float = 1.345,
    leverage: bool = False,
    *,
    link: Any = None,
    offset: Any = None,
    exposure: Any = None,
    var_weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
    max_coefficients: int = MAX_COEFFICIENTS,
    **fit_options: Any,
) -> RobustFit:
    """Fit a GLM whose estimates a few wild rows cannot carry away.

    Parameters
    ----------
    formula, data
        As in `glm`, with the data in memory.
    family
        ``"binomial"``, ``"poisson"``, ``"gamma"`` or ``"gaussian"``.
    tuning
        The Pearson residual, in standard deviations, beyond which a row pulls no harder.
    leverage
        Whether rows that lie far out among the predictors are weighed down too.
    link, offset, exposure, var_weights, freq_weights, missing, functions, max_coefficients
        As in `glm`.
    **fit_options
        As in `multinomial`.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.robust("y ~ 1", {"y": [1, 2, 3, 4, 5, 1000]})
    >>> fit.predict({"x": [0]}).round(1).tolist(), fit.robustness_weights.round(2).tolist()
    ([3.6], [1.0, 1.0, 1.0, 1.0, 1.0, 0.0])
    """
    vectors = given_vectors(offset, exposure, freq_weights, var_weights)
    own = options.number("tuning", tuning, 0), options.flag("leverage", leverage)
    model = RobustModel._read(
        formula,
        data,
        family,
        vectors,
        *own,
        link=link,
        functions=functions,
        missing=missing,
        max_coefficients=max_coefficients,
    )
    options.one_of("for gf.robust, the family", model.family.name, RESISTANT_FAMILIES)
    return model.fit(**fit_options)


@dataclass(frozen=True, eq=False, repr=False)
class RobustModel(FamilyModel):
    _fit_type = RobustFit
    _tuning: float
    _by_leverage: bool

    def fit(self, start_params: Any = None, **fit_options: Any) -> RobustFit:
        """To the table as it is now."""
        options.known_options(fit_options, COMMON_OPTIONS)
        chosen, data = read_options(None, **fit_options), self._data()
        prepared = data.prepared(chosen.groups, chosen.threads)
        rows = prepared.rows
        assert isinstance(rows, Rows)
        self._refuse_fractions(prepared, rows)
        with tracking("Fitting", "passes", chosen.progress):
            shares = None
            if self._by_leverage:
                prepared.refuse_bad_values()
                assert prepared.inputs is not None
                shares = _leverage_weights(prepared.inputs, rows)
            equation = HuberEquation(self.family, self._tuning, shares)
            near = rows if shares is None else rows.counted(rows.observation_counts * shares)
            start = plain_start(self.family, prepared, near, chosen, start_params).solution
            if start_params is None:
                start = _from_sample(equation, rows, _without_largest(near, self.family, start))
            root = find_root(equation, rows, start, chosen.settings)
        if root is None or root[1].dispersion < 1e-20 * start.pearson / len(rows):
            raise InputError(
                "start_params give means that are not valid. Leave them out."
                if start_params is not None
                else "over half of the rows are fitted exactly, so the residuals have no robust "
                "scale. Use gf.glm."
            )
        parts = self._concluded(data, prepared, equation, *root, chosen)
        warn_of(parts.facts.notes)
        return RobustFit(parts, self)

    def _refuse_fractions(self, prepared: Prepared, rows: Rows) -> None:
        """The correction for consistency is a mean over whole counts."""
        if self.family._has_dispersion:
            return
        assert prepared.inputs is not None
        if (is_wrong := rows.are_fractional(self.family.name == "binomial")).any():
            raise InputError(
                "gf.robust needs whole counts and trials, but "
                f"{prepared.inputs.labels.some(is_wrong)} have none. The count is the response "
                "times its var_weights."
            )

    def _concluded(
        self,
        data: DataInMemory,
        prepared: Prepared,
        equation: HuberEquation,
        solution: Solution,
        found: Balance,
        chosen: FitOptions,
    ) -> Parts:
        rows, basis, dispersion = prepared.rows, solution.basis, found.dispersion
        assert isinstance(rows, Rows)
        working, names = rows.in_basis(basis), list(map(str, prepared.encoding.column_names))
        slopes, meat = equation.bread_and_meat(working, found.nuisance)
        bread = shifted(factorize, slopes).into_inverse()
        solution = replace(with_totals(solution, rows, self.family)[0], inverse_information=bread)
        chosen = replace(chosen, scale=dispersion)

        def scores_of(_: Rows) -> Scores:
            return Scores(working.design, found.scores[np.newaxis])

        robust_totals = replace(solution, pearson=dispersion * rows.totals.n_observations)
        inferred = infer(robust_totals, rows, prepared.clusters, chosen, names, scores_of)
        if chosen.covariance.kind == "nonrobust":
            covariance = DenseCovariance(basis, dispersion * bread @ meat @ bread)
            inferred = inferred._replace(
                estimates=replace(inferred.estimates, covariance=covariance)
            )
        sizes, shares = np.abs(found.nuisance.residuals), equation.leverage_weights
        if shares is not None:  # the size that would give the same weight alone
            sizes = np.maximum(sizes, self._tuning) / shares
        sizes = sizes if rows.weights is None else sizes[rows.weights > 0]
        return self._parts(
            data,
            prepared,
            ShapedSolution(solution, self.family),
            chosen,
            inferred,
            self._spread_notes(rows, found),
            partial(self._with_covariance, data, prepared, equation, solution, found, chosen),
            scale_estimated=self.family._has_dispersion,
            tuning=self._tuning,
            by_leverage=self._by_leverage,
            n_weighed_down=tuple(int(np.count_nonzero(sizes > k * self._tuning)) for k in (1, 2)),
        )

    def _with_covariance(
        self,
        data: DataInMemory,
        prepared: Prepared,
        equation: HuberEquation,
        solution: Solution,
        found: Balance,
        chosen: FitOptions,
        cov_type: str,
        cov_kwds: Any,
    ) -> Parts:
        other = with_covariance(chosen, None, cov_type, cov_kwds)
        regrouped = data.regrouped(prepared, other)
        return self._concluded(data, regrouped, equation, solution, found, other)

    def _spread_notes(self, rows: Rows, found: Balance) -> list[Note]:
        """A few outliers add little to the sum of ψ². Overdispersion adds much."""
        if self.family._has_dispersion:
            return []
        counts, nuisance = rows.observation_counts, found.nuisance
        seen = np.einsum("i,i", counts, np.minimum(nuisance.residuals**2, self._tuning**2))
        expected = np.einsum("i,i", counts, nuisance.moments[1])
        if seen < 1.4 * expected + 3 * self._tuning * np.sqrt(expected):
            return []
        text = (
            f"Even when clipped, the squared residuals are {seen / expected:.2g} times what the "
            "family allows. That is overdispersion rather than a few outliers, and it biases this "
            "fit and its errors. Use the negative binomial or a quasi family in gf.glm."
        )
        return [Note(text, DataWarning)]


def _leverage_weights(inputs: Inputs, rows: Rows) -> Floats:
    """In one column for each variable. A spline's or a polynomial's columns lie on a curve, along
    which ordinary rows would seem far."""
    from glmfast.design.columns import Numbers

    encoding: Any = inputs.encoding
    sources = {
        own.expression.text: own.expression.columns
        for own in encoding.predictors
        if own.levels is None
    }
    found: dict[Any, Floats] = {}
    for term in encoding.terms:
        for factor in sorted(term.factors & sources.keys()):
            if len(term.factors) == len(term.columns) == 1:
                found.setdefault(tuple(sources[factor]), rows.design.column(term.columns[0]))
                continue
            for name in sources[factor]:
                if isinstance(column := inputs.columns[name], Numbers):
                    found.setdefault((name,), np.nan_to_num(column.values.astype(np.float64)))
    if not found:
        return np.ones(len(rows))
    return leverage_weights(rows.with_design(Design(len(rows), tuple(found.values()))))


def _without_largest(rows: Rows, family: Family, start: Solution) -> Solution:
    """A gamma's equation has a second root, whose huge dispersion takes the outliers in. So it
    starts from a fit without the quarter of the rows that lie furthest above their means."""
    for _ in range(3 if family.name == "gamma" else 0):
        with np.errstate(all="ignore"):
            ratios = rows.response / family.link.inverse(rows.linear_predictor(start.coefficients))
        limit = np.quantile(ratios[rows.prior_weights > 0], 0.75)
        # They keep a little weight, for a level that has no other rows.
        trimmed = rows.counted(
            rows.observation_counts * np.where(ratios > limit, 1e-3 / np.fmax(ratios, 1), 1)
        )
        found = solve(trimmed, family, Settings(25, 0.1), start.coefficients)
        start = replace(start, coefficients=start.aliased.fold(found.coefficients))
    return start


def _from_sample(equation: HuberEquation, rows: Rows, start: Solution) -> Solution:
    """Outliers can put the plain fit far away, and a sample gets back for less."""
    if len(rows) < _SAMPLED_FROM or equation.leverage_weights is not None:
        return start
    root = find_root(equation, rows.stratified_sample(len(rows) // 16), start, Settings(20, 0.3))
    return root[0] if root is not None and root[0].converged else start
