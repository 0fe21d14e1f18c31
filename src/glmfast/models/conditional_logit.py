"""The conditional logit model, of matched sets, choices and binary panels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from glmfast import options
from glmfast._types import Floats
from glmfast.design.inputs import MAX_COEFFICIENTS, Inputs, RowLabels, Variable
from glmfast.distributions.base import Distribution, Nesting, Quantity
from glmfast.distributions.joint import JointDistribution
from glmfast.errors import InputError, RankWarning, warn, warn_of
from glmfast.families import Binomial, links
from glmfast.fitting.absorbed_notes import aliased_by_levels
from glmfast.fitting.arguments import callers_names, given_vectors, table_in_memory
from glmfast.fitting.clusters import cluster_ids, encode_clusters
from glmfast.fitting.conditional import ConditionalEstimator, Stratified
from glmfast.fitting.data import DataInMemory, Prepared
from glmfast.fitting.facts import common_facts
from glmfast.fitting.notes import solution_notes
from glmfast.fitting.options import COMMON_OPTIONS, FitOptions, read_options, read_start
from glmfast.fitting.preparation import refuse_bad_values, row_notes
from glmfast.progress import tracking
from glmfast.records.checks import COUNT, TEXT, Section, tuple_of
from glmfast.results.abilities import Kind, Trait
from glmfast.results.changes import DesignChecksum, with_rows
from glmfast.results.fit import Fit
from glmfast.results.new_rows import SETTLED, Shifts, in_given_rows, read_new_rows
from glmfast.results.parts import Parts, as_pandas
from glmfast.results.training import Training
from glmfast.solver.conditional import SolvedStrata
from glmfast.solver.rows import Clusters, Rows

if TYPE_CHECKING:
    from glmfast.design.frames import Frame
    from glmfast.formulas.reading import Specification


def conditional_logit(
    formula: str,
    data: Any,
    strata: Any,
    *,
    offset: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
    functions: Mapping[str, Any] | None = None,
    **fit_options: Any,
) -> ConditionalLogitFit:
    """A logit model with an intercept for each stratum, which conditioning on its cases removes.

    The likelihood is exact for any number of cases in a stratum.

    Parameters
    ----------
    formula, data
        As in `glm`, with the data in memory. The response is binary, or ``cases + controls``.
    strata
        The name of a column, a list of names whose combinations are the strata, or an id per row.
    offset, missing, functions
        As in `glm`.
    freq_weights
        How many subjects of its stratum each row stands for.
    **fit_options
        As in `multinomial`. Robust errors take a stratum for one observation.

    Examples
    --------
    >>> import glmfast as gf
    >>> pairs = {"case": [1, 0] * 4, "x": [1, 0, 1, 0, 1, 0, 0, 1], "pair": list("aabbccdd")}
    >>> gf.ratios(gf.conditional_logit("case ~ x", pairs, "pair"))["estimate"].round(6).tolist()
    [3.0]
    """
    from glmfast.formulas.reading import specify

    options.known_options(fit_options, COMMON_OPTIONS)
    frame, vectors = table_in_memory(data), given_vectors(offset, freq_weights=freq_weights)
    names = _column_names(strata, frame)
    scope = callers_names(functions)
    own = specify(formula, frame, scope, vectors, missing, MAX_COEFFICIENTS, names)
    model = ConditionalModel(replace(own, is_conditional=True), frame, None if names else strata)
    return model.fit(**fit_options)


def _column_names(strata: Any, frame: Frame) -> tuple[str, ...]:
    if isinstance(strata, str):
        return (strata,)
    is_listed = isinstance(strata, list | tuple) and len(strata) != frame.n_rows
    return tuple(strata) if is_listed and all(isinstance(name, str) for name in strata) else ()


@dataclass(frozen=True, eq=False, repr=False)
class ConditionalModel:
    """The `model` of its fit."""

    _specification: Specification
    _frame: Frame
    _ids: Any  # of the strata, unless they are columns

    @property
    def formula(self) -> str:
        return self._specification.formula.text

    def fit(self, start_params: Any = None, **fit_options: Any) -> ConditionalLogitFit:
        """To the table as it is now."""
        from glmfast.formulas.reading import read_formula

        options.known_options(fit_options, COMMON_OPTIONS)
        chosen, specification = read_options(None, **fit_options), self._specification
        if self._ids is not None and specification.dropping:
            gaps = encode_clusters(self._ids).codes < 0
            if specification.unused is None and len(gaps) == self._frame.n_rows:
                specification = replace(specification, unused=gaps)
        read = partial(read_formula, specification, self._frame)
        data = DataInMemory(read, Binomial(), self._frame)
        prepared = data.prepared(chosen.groups, chosen.threads)
        rows, inputs = prepared.rows, prepared.inputs
        assert isinstance(rows, Rows) and inputs is not None
        _refuse_fractions(inputs)
        refuse_bad_values(inputs)
        if self._ids is None:
            ids = _crossed_ids([inputs.columns[name] for name in specification.carried])
        else:
            (ids,) = cluster_ids(inputs, [self._ids], None, "strata")
        names = list(prepared.encoding.column_names)
        start = None if start_params is None else read_start(start_params, names)
        with tracking("Fitting", "passes", chosen.progress):
            stratified = Stratified.of(rows, ids)
            solved = stratified.solve(rows, chosen.settings, start)
            parts = self._parts(data, stratified, solved, prepared, chosen)
        warn_of(parts.facts.notes)
        return ConditionalLogitFit(parts, self)

    def __repr__(self) -> str:
        return f"<{ConditionalLogitFit._kind.title}: {self.formula}>"

    def _with_specification(self, specification: Specification) -> ConditionalModel:
        return replace(self, _specification=specification)

    def _parts(
        self,
        data: DataInMemory,
        stratified: Stratified,
        solved: SolvedStrata,
        prepared: Prepared,
        chosen: FitOptions,
    ) -> Parts:
        names, solution = list(prepared.encoding.column_names), solved.solution
        inferred = stratified.infer(solved, prepared.clusters, chosen, names)
        notes = [*prepared.notes, *row_notes(prepared.rows, prepared.n_given), *stratified.notes()]
        if len(solution.aliased):
            rows, label = (
                stratified.given.take(stratified.order),
                ":".join(self._specification.carried),
            )
            notes.append(
                aliased_by_levels(
                    solution.aliased, rows, stratified.strata, names, [label or "strata"]
                )
            )
        running = [names[k] for k in np.flatnonzero(inferred.estimates.is_separated).tolist()]
        notes += solution_notes(solution, chosen.settings, names, running, of_aliased=False)
        totals = solved.objective.rows.totals
        notes += inferred.notes
        facts = common_facts(prepared.response_name, solution, totals, chosen, inferred, notes)
        if chosen.covariance.kind != "cluster":  # other robust errors have the strata as clusters
            facts = facts._replace(n_clusters=None)
        distribution = ConditionalLogit(self._specification.carried, stratified.n_strata)
        conclude = data.concluding(partial(self._parts, data, stratified, solved), prepared)
        return Parts(
            ConditionalLogitFit._kind,
            names,
            distribution.predictors([prepared.encoding]),
            distribution,
            inferred.estimates,
            facts,
            ConditionalEstimator(stratified, solved, chosen, self, conclude),
            self._training(data, prepared, stratified, solved),
        )

    def _training(
        self, data: DataInMemory, prepared: Prepared, stratified: Stratified, solved: SolvedStrata
    ) -> Training:
        """Its offset is what gives each row its chance within its stratum."""
        assert prepared.inputs is not None
        rows, order, objective = stratified.given, stratified.order, solved.objective
        checks, specifications = (DesignChecksum.of(rows.design).check,), (self._specification,)
        codes = np.full(len(rows), -1, np.int32)
        codes[order] = stratified.strata.factor(0)[0]
        given = Training(
            (rows,), (prepared.inputs,), checks, specifications, data, conditions=codes
        )
        chances = np.zeros(len(rows))
        chances[order] = objective.expected_cases(solved.working) / objective.rows.prior_weights
        rows = rows.take(kept := np.flatnonzero(codes >= 0))
        logits = scipy.special.logit(chances[kept].clip(0, 1))
        rows = rows.with_offset(logits - rows.design.times(solved.solution.coefficients))
        return replace(
            given, scanned=(rows,), inputs=(with_rows(prepared.inputs, kept),), given=given
        )


def _refuse_fractions(inputs: Inputs) -> None:
    remedy = "Give each subject a row, or cases + controls as counts."
    response: Variable = inputs.response
    inputs.labels.refuse(
        response, response.values % 1 != 0, "a response cannot be a fraction", remedy
    )
    if (weights := inputs.freq_weights) is not None:
        inputs.labels.refuse(
            weights, weights.values % 1 != 0, "a frequency cannot be a fraction", remedy
        )


def _crossed_ids(columns: Sequence[Any]) -> Clusters:
    """Of columns without a missing value."""
    ids = encode_clusters(columns[0])
    for column in columns[1:]:
        ids = ids.crossed(encode_clusters(column))
    return ids


class ConditionalLogit(JointDistribution):
    """A subject's chance of being among the cases of its stratum, on the logit scale."""

    name, title, link = "conditional_logit", "conditional logit", links.Logit()
    form_schema = Section(strata=tuple_of(TEXT), n_strata=COUNT)

    def __init__(self, strata: Sequence[str], n_strata: int) -> None:
        self.strata, self.n_strata = tuple(strata), n_strata

    @property
    def form(self) -> dict[str, Any]:
        return {"strata": self.strata, "n_strata": self.n_strata}

    def described(self) -> list[tuple[str, str]]:
        return [("Strata", f"{self.n_strata:,}")]

    def n_null_parameters(self) -> int:
        return 0

    def nesting(self, smaller: Distribution) -> Nesting | None:
        return Nesting.INSIDE if isinstance(smaller, ConditionalLogit) else None

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {"mean": Quantity(self.link)}

    def predict(self, which: str, eta: Floats) -> Floats:
        return scipy.special.expit(eta[0])

    def variance(self, eta: Floats) -> Floats:
        return scipy.special.expit(eta[0]) * scipy.special.expit(-eta[0])

    def signed_deviances(self, rows: Rows, eta: Floats) -> Floats:
        y, entropy = rows.response, scipy.special.rel_entr
        halves = entropy(y, self.mean(eta)) + entropy(1 - y, self.mean(-eta))
        return np.copysign(2 * halves, y - self.mean(eta))


class ConditionalLogitFit(Fit):
    """The result of `conditional_logit`. Its rows are those of the strata that it kept."""

    _kind = Kind(
        "conditional_logit",
        "Conditional logit model",
        frozenset({Trait.LIKELIHOOD, Trait.SCORES}),
        "The strata's intercepts are not estimated. ",
    )
    _distribution = ConditionalLogit

    def predict(  # type: ignore[override]
        self, new: Any = None, *, which: str = "mean", offset: Any = None, unseen: str = "raise"
    ) -> Any:
        """For new rows, or else the fitted ones. A row with a missing value gives NaN.

        Parameters
        ----------
        which
            The ``"mean"`` of a new row is its chance of being the one case of its stratum, as in a
            choice; that of a fitted row is given its stratum's own number of cases. The
            ``"linear"`` predictor has no intercept, so only its differences have a meaning.
        offset, unseen
            As in `Fit.predict`.
        """
        parts, which = self._parts, options.one_of("which", which, ("mean", "linear"))
        (rows,) = read_new_rows(parts, new, [Shifts(offset)], unseen)
        if new is None and which == "mean":
            return self.fittedvalues.copy()
        if new is None:
            assert parts.training is not None
            given = parts.training.as_given
            places = np.flatnonzero(np.asarray(given.conditions) >= 0)
            rows = replace(rows, offset=given.rows.offset_or_zeros[places])
        values = in_given_rows(
            parts.linear_predictors([rows.design], [rows.offset])[0], rows.labels
        )
        if which == "mean":
            values = self._chances(new, values)
            # An aliased column that is constant within the new strata too does not matter.
            if len(aliased := parts.estimates.aliased):
                moves = in_given_rows(rows.design.times(aliased.generic_direction()), rows.labels)
                with np.errstate(divide="ignore"):
                    moved = self._chances(new, np.log(values) + moves)
                if (is_open := np.abs(moved - values) > SETTLED).any():
                    warn(
                        "The data do not determine the prediction for "
                        f"{RowLabels(len(values)).some(is_open)}: it depends on the aliased "
                        "columns, which vary within its stratum.",
                        RankWarning,
                    )
        return as_pandas(values, rows.labels.index, None)

    def _chances(self, new: Any, eta: Floats) -> Floats:
        """A stratum with a missing value has none."""
        import pandas as pd

        from glmfast.design.frames import Frame

        distribution = self._parts.distribution
        assert isinstance(distribution, ConditionalLogit)
        if not distribution.strata:
            raise InputError(
                "the strata were given as an array, so those of new rows are not known. Use "
                "which='linear', or fit with a column's name."
            )
        frame = Frame(new)
        ids = [encode_clusters(frame.values(name)).codes for name in distribution.strata]
        odds = np.exp(eta - pd.Series(eta).groupby(ids).transform("max").to_numpy())
        strata = pd.Series(odds).groupby(ids).ngroup().to_numpy()
        return np.where(np.min(ids, axis=0) < 0, np.nan, odds / np.bincount(strata, odds)[strata])
