"""Generalized estimating equations, for rows that come in correlated groups."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from glmfast import _core, options
from glmfast._types import Floats
from glmfast.design.inputs import MAX_COEFFICIENTS
from glmfast.errors import DataWarning, InputError, Note, warn_of
from glmfast.fitting.arguments import given_vectors
from glmfast.fitting.clusters import encode_clusters
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.equation_start import plain_start
from glmfast.fitting.family_model import FamilyModel, with_totals
from glmfast.fitting.options import COMMON_OPTIONS, FitOptions, read_options
from glmfast.fitting.sandwich import Scores
from glmfast.fitting.visits import read_times, times_by_position, visits_of
from glmfast.fitting.wald_estimates import Inferred, infer
from glmfast.progress import tracking
from glmfast.results.abilities import OF_EQUATIONS, Kind, Trait
from glmfast.results.covariance import DenseCovariance
from glmfast.results.fit import Fit
from glmfast.results.parts import Parts
from glmfast.solver.equations.correlations import (
    STRUCTURES,
    Autoregressive,
    Independence,
    Unstructured,
)
from glmfast.solver.equations.gee import GroupEquation
from glmfast.solver.equations.root import Balance, find_root
from glmfast.solver.passes import Information
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution

# statsmodels' names, and those of the other models.
_COVARIANCES = {
    **dict.fromkeys(("robust", "cluster"), "cluster"),
    **dict.fromkeys(("naive", "nonrobust"), "nonrobust"),
    "bias_reduced": "bias_reduced",
}
_FEW_GROUPS, _LARGEST_SHOWN = 40, 2000


class GEEFit(Fit):
    """The result of `gee`. Its coefficients describe the mean over all groups."""

    _kind = Kind(
        "gee",
        "Generalized estimating equation",
        OF_EQUATIONS | {Trait.CRITERION},
        "Use fit.conf_int(), Wald tests, and gf.compare for QIC. ",
    )

    @property
    def qic(self) -> float:
        """Pan's criterion, in the units of the deviance: that plus 2 · trace(X'WX · sandwich)."""
        return self._parts.facts.qic

    @property
    def correlation_parameter(self) -> float:
        """The exchangeable correlation, or the autoregressive one at the usual gap; else NaN."""
        facts = self._parts.facts
        has_one = facts.correlation in ("exchangeable", "ar1")
        return facts.correlations[0] if has_one else math.nan

    @property
    def correlation(self) -> Any:
        """The working matrix: by time if it is unstructured, and else for the largest group's
        number of rows, the usual gap apart."""
        import pandas as pd

        facts = self._parts.facts
        if facts.correlation == "unstructured":
            times = [int(own) if own.is_integer() else own for own in map(float, facts.times)]
            return pd.DataFrame(np.reshape(facts.correlations, (len(times), -1)), times, times)
        if facts.largest_group > _LARGEST_SHOWN:
            raise InputError(
                f"a group has {facts.largest_group:,} rows, and the matrix is formed for at most "
                f"{_LARGEST_SHOWN:,}. Read correlation_parameter."
            )
        places = np.arange(facts.largest_group)
        lags = np.abs(places - places[:, np.newaxis])
        alpha = np.nan_to_num(self.correlation_parameter)
        return pd.DataFrame(alpha ** (lags if facts.correlation == "ar1" else lags > 0))


def gee(
    formula: str,
    data: Any,
    family: Any = "gaussian",
    groups: Any = None,
    correlation: str = "exchangeable",
    time: Any = None,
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
) -> GEEFit:
    """Model the mean of rows that are correlated within groups. They may come in any order.

    Parameters
    ----------
    formula, data, family
        As in `glm`, with the data in memory.
    groups
        A column's name, or an id for each row.
    correlation
        The working one: ``"independence"``, ``"exchangeable"``, ``"ar1"`` or ``"unstructured"``.
    time
        For the last two: a column's name, or a number or a date for each row.
    link, offset, exposure, var_weights, freq_weights, missing, functions, max_coefficients
        As in `glm`. A frequency repeats a row within its group.
    **fit_options
        `cov_type` is ``"robust"`` for the sandwich, ``"bias_reduced"`` for Mancl and DeRouen's, or
        ``"naive"`` for model-based errors. `start_params`, `maxiter`, `tol`, `scale`, `use_t`,
        `convention`, `threads` and `progress` are as in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> pairs = {"y": [1, 2, 3, 5, 7, 6] * 2, "person": list("aabbccddeeff")}
    >>> fit = gf.gee("y ~ 1", pairs, groups="person")
    >>> round(fit.correlation_parameter, 4)
    0.7857
    """
    if groups is None:
        raise InputError("gf.gee needs groups=: a column's name, or an id for each row.")
    correlation = options.one_of("correlation", correlation, STRUCTURES)
    vectors = given_vectors(offset, exposure, freq_weights, var_weights)
    model = GEEModel._read(
        formula,
        data,
        family,
        vectors,
        groups,
        correlation,
        time,
        link=link,
        functions=functions,
        missing=missing,
        max_coefficients=max_coefficients,
        carried=(groups, time),
    )
    return model.fit(**fit_options)


@dataclass(frozen=True, eq=False, repr=False)
class GEEModel(FamilyModel):
    _fit_type = GEEFit
    _groups: Any
    _correlation: str
    _time: Any

    def fit(self, start_params: Any = None, **fit_options: Any) -> GEEFit:
        """To the table as it is now."""
        options.known_options(fit_options, (*COMMON_OPTIONS, "scale"))
        kind = _read_covariance(
            fit_options.pop("cov_type", "robust"), fit_options.pop("cov_kwds", None)
        )
        chosen, data = read_options(self.family, **fit_options), self._data()
        ids = [self._groups] if self._time is None else [self._groups, self._time]
        prepared = data.prepared(ids, chosen.threads)
        rows = prepared.rows
        assert isinstance(rows, Rows)
        structure, notes = self._structure(prepared, rows)
        with tracking("Fitting", "passes", chosen.progress):
            shaped = plain_start(self.family, prepared, rows, chosen, start_params)
            equation = GroupEquation(shaped.family, structure)
            root = find_root(equation, rows, shaped.solution, chosen.settings)
        if root is None or (equation.faults and not root[0].converged):
            raise InputError(
                f"the working correlation {equation.faults[-1]}. Use a simpler one, or "
                "correlation='independence'."
                if equation.faults
                else "start_params give means that are not valid. Leave them out."
            )
        solution, independent = with_totals(root[0], rows, shaped.family, Information.expected)
        solved = _Solved(equation, replace(shaped, solution=solution), root[1], independent, notes)
        parts = self._concluded(data, prepared, solved, chosen, kind, None)
        warn_of(parts.facts.notes)
        return GEEFit(parts, self)

    def _structure(self, prepared: Prepared, rows: Rows) -> tuple[Independence, list[Note]]:
        assert prepared.inputs is not None
        name, groups, notes = self._correlation, prepared.clusters[0], list[Note]()
        is_timed = name in ("ar1", "unstructured")
        if not is_timed and self._time is None:
            return STRUCTURES[name](rows, groups), notes
        if is_timed and rows.frequencies is not None:
            raise InputError(
                f"freq_weights repeat a row at one time, which correlation={name!r} cannot have."
            )
        if self._time is None:
            times, note = times_by_position(encode_clusters(self._column(self._groups)))
            notes.append(note)
        else:
            times = read_times(self._column(self._time))
        if not is_timed:
            notes.append(Note(f"Under correlation={name!r} the times do not matter."))
        visits = visits_of(rows, groups, times, prepared.inputs.labels)
        structure = STRUCTURES[name](rows, groups, visits)
        if isinstance(structure, Unstructured) and len(structure.distinct_times) > _core.MOST_TIMES:
            raise InputError(
                f"there are {len(structure.distinct_times):,} distinct times, and the limit for an "
                f"unstructured correlation is {_core.MOST_TIMES}. Number the visits, or use 'ar1'."
            )
        return structure, notes

    def _column(self, given: Any) -> Any:
        return self._frame.values(given) if isinstance(given, str) else given

    def _concluded(
        self,
        data: DataInMemory,
        prepared: Prepared,
        solved: _Solved,
        chosen: FitOptions,
        cov_type: str,
        cov_kwds: Any,
    ) -> Parts:
        kind, structure = _read_covariance(cov_type, cov_kwds), solved.equation.structure
        names = list(map(str, prepared.encoding.column_names))
        sandwich = solved.infer("cluster", chosen, names)
        inferred = sandwich if kind == "cluster" else solved.infer(kind, chosen, names)
        n_groups, notes = int(np.count_nonzero(structure.sizes)), list(solved.notes)
        if self.family._shape_unknown:
            name = self.family._shape_name
            notes.append(Note(f"{name} is that of the fit with independent rows, taken as known."))
        if kind == "cluster" and 1 < n_groups < _FEW_GROUPS:
            text = (
                f"With only {n_groups} groups, sandwich errors tend to be too small. Use "
                "cov_type='bias_reduced' and use_t=True."
            )
            is_too_few = n_groups <= max(solved.shaped.solution.rank, 4)
            notes.append(Note(text, DataWarning) if is_too_few else Note(text, doubtful=True))
        if (
            structure.name == "ar1"
            and n_groups < len(structure.rows)
            and not solved.found.nuisance[0]
        ):
            text = (
                "The correlation is 0. Where the gaps between times are uneven, it cannot be less."
            )
            notes.append(Note(text, doubtful=True))
        working = sandwich.estimates.covariance
        assert isinstance(working, DenseCovariance)
        penalty = 2 * float(np.sum(solved.independent * working.working))
        parts = self._parts(
            data,
            prepared,
            solved.shaped,
            chosen if kind == "nonrobust" else _clustered(chosen),
            inferred,
            notes,
            partial(self._concluded, data, prepared, solved, chosen),
            cov_type=kind,
            correlation=structure.name,
            correlations=tuple(solved.found.nuisance.tolist()),
            times=_times_of(structure),
            n_groups=n_groups,
            largest_group=math.ceil(structure.sizes.max()),
            qic=solved.shaped.solution.deviance + penalty,
        )
        assert parts.training is not None
        return replace(parts, training=replace(parts.training, groups=structure.groups.codes))


@dataclass(frozen=True, eq=False)
class _Solved:
    equation: GroupEquation
    shaped: ShapedSolution
    found: Balance
    independent: Floats  # the information if the rows were independent
    notes: list[Note]

    def infer(self, kind: str, chosen: FitOptions, names: list[str]) -> Inferred:
        structure, solution, scores = (
            self.equation.structure,
            self.shaped.solution,
            self.found.scores,
        )
        rows = structure.rows
        working = rows.in_basis(solution.basis)
        if kind == "bias_reduced":
            eta = rows.linear_predictor(solution.coefficients)
            bread = solution.inverse_information
            scores = self.equation.unbiased_scores(working, eta, self.found, bread)

        def scores_of(_: Rows) -> Scores:
            return Scores(working.design, scores[np.newaxis])

        if kind == "nonrobust":
            return infer(solution, rows, [], chosen, names, scores_of)
        if np.count_nonzero(structure.sizes) < 2:
            unknown = replace(solution, inverse_information=np.nan * solution.inverse_information)
            text = (
                "With one group there is no sandwich, so the errors are NaN. Use cov_type='naive'."
            )
            inferred = infer(unknown, rows, [], chosen, names, scores_of)
            return inferred._replace(notes=[Note(text, DataWarning)])
        inferred = infer(solution, rows, [structure.groups], _clustered(chosen), names, scores_of)
        # The note on few groups is this model's own.
        return inferred._replace(notes=[note for note in inferred.notes if note.warning])


def _read_covariance(cov_type: str, cov_kwds: Any) -> str:
    if cov_kwds:
        raise InputError("gf.gee takes no cov_kwds, as its clusters are its groups.")
    return _COVARIANCES[options.one_of("for gf.gee, cov_type", cov_type, _COVARIANCES)]


def _clustered(chosen: FitOptions) -> FitOptions:
    """Without a factor for the number of groups, as in geepack and statsmodels."""
    return replace(chosen, covariance=replace(chosen.covariance, kind="cluster", corrected=False))


def _times_of(structure: Independence) -> tuple[float, ...]:
    if isinstance(structure, Unstructured):
        return tuple(structure.distinct_times.tolist())
    return (structure.step,) if isinstance(structure, Autoregressive) else ()
