"""Rows with both their response and a fit's prediction: the training rows, or new ones."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Indices
from glmfast.caching import cached_property
from glmfast.design.inputs import Inputs, RowLabels, Variable
from glmfast.design.matrix import Design
from glmfast.errors import InputError
from glmfast.families import Binomial
from glmfast.fitting.preparation import combined_weights, read_response, total_offset
from glmfast.results.abilities import Trait
from glmfast.results.changes import changed_data
from glmfast.results.new_rows import (
    Shifts,
    averaged_means,
    linear_predictors,
    read_new_rows,
    read_random,
)
from glmfast.results.parts import Parts
from glmfast.results.row_columns import aligned_column, training_column
from glmfast.results.training import Training
from glmfast.solver.rows import Rows
from glmfast.sources.opening import open_source

if TYPE_CHECKING:
    from glmfast.design.columns import Column
    from glmfast.formulas.responses import ResponseRecipe

_ROLES = ("offset", "exposure", "freq_weights", "var_weights", "zero_offset")
# Rates that differ by less than this share are one rate, and the rest is rounding.
_SAME_RATE = 1e-11


@dataclass(frozen=True, eq=False)
class Scored:
    """`rows` have no columns, and as their offset only what the user gave."""

    parts: Parts
    rows: Rows
    eta: Floats
    exposure: Floats | None  # of one observation
    columns: Sequence[Column] = ()  # those that were asked for

    @classmethod
    def of_training(cls, parts: Parts, purpose: str) -> Scored:
        """Of the rows that the fit kept."""
        training = parts.in_memory(purpose)
        return cls._of(parts, training, parts.fitted_predictors(training), ())

    @classmethod
    def of_given(cls, parts: Parts, purpose: str, wanted: Sequence[Any]) -> Scored:
        """With those that it left out as separated, at their edge."""
        training = parts.in_memory(purpose)
        given, eta = training.as_given, parts.fitted_predictors(training)
        if len(given.rows) > len(training.rows):
            kept, eta = eta, np.where(given.rows.response > 0, np.inf, -np.inf)[np.newaxis]
            eta[:, training.is_kept] = kept
        return cls._of(parts, given, eta, wanted)

    @classmethod
    def _of(cls, parts: Parts, training: Training, eta: Floats, wanted: Sequence[Any]) -> Scored:
        inputs, design = training.inputs[0], Design(len(training.rows))
        rows = replace(training.rows, design=design, offset=total_offset(inputs, None), levels=None)
        columns = [training_column(training, own, "by") for own in wanted]
        return cls(parts, rows, eta, _exposure(parts, inputs.exposure, rows), columns)

    @property
    def size_name(self) -> str:
        """What the `sizes` are."""
        rows = self.rows
        if self.exposure is not None:
            return "exposure"
        return (
            "observations"
            if rows.trials is not None or rows.totals.weight == rows.totals.n_observations
            else "weight"
        )

    @property
    def labels(self) -> RowLabels:
        return RowLabels(len(self.rows))

    @cached_property
    def mean(self) -> Floats:
        return self.parts.distribution.mean(self.eta)

    @cached_property
    def sizes(self) -> Floats:
        """Each row's exposure, times its weights."""
        weights = self.rows.prior_weights
        return weights if self.exposure is None else weights * self.exposure

    @cached_property
    def actual(self) -> Floats:
        """Each row's part in the total, with a row for each outcome."""
        return np.atleast_2d(self.parts.distribution.observed(self.rows)) * self.rows.prior_weights

    @cached_property
    def expected(self) -> Floats:
        return (
            np.where(self.rows.prior_weights > 0, np.atleast_2d(self.mean), 0)
            * self.rows.prior_weights
        )

    @cached_property
    def variances(self) -> Floats:
        """Of `actual`, under the model."""
        distribution, weights = self.parts.distribution, self.rows.prior_weights
        own = np.where(
            weights > 0, np.atleast_2d(distribution.unit_variances(self.rows, self.eta)), 0
        )
        return distribution.dispersion * weights * own

    def ranks(self, outcome: int = 0) -> Indices:
        """Of the predicted rates. Equal rates have the same."""
        rates = np.atleast_2d(self.mean)[outcome] / (
            1.0 if self.exposure is None else self.exposure
        )
        order, ranks = np.argsort(rates), np.zeros(len(rates), np.int64)
        rates = rates[order]
        ranks[order[1:]] = np.cumsum(np.diff(rates) > _SAME_RATE * np.abs(rates[1:]))
        return ranks


def scored_rows(
    parts: Parts, purpose: str, data: Any, given: Mapping[str, Any], wanted: Sequence[Any] = ()
) -> Scored:
    """`given` has the caller's options for new rows, and `wanted` names of columns or arrays."""
    options.known_options(given, (*_ROLES, "unseen", "random", "functions"))
    training = parts.training
    if data is not None:
        return _NewRows.of(parts, given, wanted).read(data)
    if given:
        raise InputError(f"{next(iter(given))}= is for new rows. Pass data too, or leave it out.")
    if training is None or training.source is None:
        return Scored.of_given(parts, purpose, wanted)
    found = _NewRows.of(parts, given, wanted).read_source(training.source)
    is_same = np.allclose(found.rows.totals, training.scanned[0].totals, 1e-9, 0)
    if not (is_same or parts.facts.n_clusters):  # a fit also drops the rows without a cluster
        raise changed_data()
    return found


@dataclass(frozen=True, eq=False)
class _NewRows:
    """It may travel to the workers of a source, so it holds no rows."""

    parts: Parts
    response: ResponseRecipe | None  # None for a model of arrays
    vectors: Mapping[str, Any]  # by role: a column's name, a number, or a value per row
    unseen: str
    random: str
    wanted: Sequence[Any]

    @classmethod
    def of(cls, parts: Parts, given: Mapping[str, Any], wanted: Sequence[Any]) -> _NewRows:
        from glmfast.formulas.responses import ResponseRecipe

        encoding: Any = parts.predictors[0].encoding
        response, vectors = None, {}
        if hasattr(encoding, "formula"):
            trusted = () if parts.training is None else parts.training.specifications
            scope = dict(options.named_objects("functions", given.get("functions")))
            for own in trusted[0].expressions.values() if trusted else ():
                scope |= own.own
            classes = None if parts.has(Trait.MEAN) else parts.distribution.outcomes
            response = ResponseRecipe(
                encoding.formula, scope, bool(trusted), encoding.outcomes, classes
            )
            vectors = {**encoding.shifts, **encoding.weights}
        elif parts.facts.var_weights is not None and parts.training is not None:
            inputs = parts.training.as_given.inputs
            vectors = {"var_weights": None} if inputs and inputs[0].var_weights else {}
        if parts.facts.n_observations != parts.facts.n_rows:
            vectors.setdefault("freq_weights", None)
        vectors |= {role: given[role] for role in _ROLES if given.get(role) is not None}
        for role in (role for role, vector in vectors.items() if vector is None):
            raise InputError(
                f"the model was given {role} as an array, so the new rows need theirs. Pass "
                f"{role}= with a column's name, a value per row, or one number."
            )
        if "zero_offset" in vectors and not parts.distribution.has_zero_part:
            raise InputError("this model has no zero part. Leave out zero_offset.")
        random = read_random(parts, given.get("random", "estimated"))
        return cls(
            parts.without_rows(), response, vectors, given.get("unseen", "raise"), random, wanted
        )

    def read(self, data: Any) -> Scored:
        if (source := open_source(data)) is not None:
            return self.read_source(source)
        return _joined(self._of_table(data))

    def read_source(self, source: Any) -> Scored:
        from glmfast.design.frames import Frame

        named = [*self.vectors.values(), *self.wanted]
        if self.response is None or any(map(np.ndim, named)):
            raise InputError(
                "data that are read in parts need a formula model, and columns' names for by, "
                "weights, offsets and exposures."
            )
        names = [own for own in named if isinstance(own, str)]
        names += self.response.columns(Frame(dict.fromkeys(source.names(), ())))
        for own in self.parts.predictors:
            encoding: Any = own.encoding
            names += encoding.for_prediction(self.random).columns_needed(1, 1)
        for own in self.parts.predictors[1:]:  # the first one's are among the vectors
            encoding = own.encoding
            given = ("offset",) if "zero_offset" in self.vectors else ()
            names += [name for role, name in encoding.shifts.items() if name and role not in given]
        return _joined(source.scan(list(dict.fromkeys(names)), self._of_part, operator.add) or [])

    def _of_part(self, part: Any, place: Any) -> list[Scored]:
        from glmfast.design.frames import Frame

        return [] if part is None else self._of_table(Frame(part, place.first_row))

    def _of_table(self, data: Any) -> list[Scored]:
        from glmfast.design.frames import Frame
        from glmfast.formulas.encoding import any_missing, as_floats

        parts, vectors = self.parts, self.vectors
        if self.response is None and not (isinstance(data, tuple) and len(data) == 2):
            raise InputError("for a model of arrays, the new rows are a pair: data=(endog, exog).")
        table = (
            data[1] if self.response is None else data if isinstance(data, Frame) else Frame(data)
        )
        shifts = [Shifts(vectors.get("offset"), vectors.get("exposure"))]
        shifts += [Shifts(vectors["zero_offset"])] if "zero_offset" in vectors else []
        new = read_new_rows(parts, table, shifts, self.unseen, self.random)
        labels = new[0].labels
        if not labels.n_used:
            return []

        def column(given: Any, role: str) -> Column:
            if isinstance(given, str) and self.response is None:
                given = Frame(table).column(given)
            given = table.column(given) if isinstance(given, str) else given
            return aligned_column(
                np.full(labels.n_given, given) if np.isscalar(given) else given, labels, role
            )

        roles = [role for role in ("exposure", "freq_weights", "var_weights") if role in vectors]
        numbers = {role: as_floats(column(vectors[role], role), role, labels) for role in roles}
        have_weight = np.all([own > 0 for own in numbers.values()], axis=0)
        eta = linear_predictors(parts, new, next(iter(parts.distribution.quantities)), have_weight)
        if self.random == "average":
            eta = parts.distribution.link(averaged_means(parts, new[0], eta))[np.newaxis]
        if self.response is None:
            y = _array_response(data[0], labels)
        else:
            y = self.response.read(table, labels)
        gaps = [
            np.isnan(own).reshape(-1, labels.n_used).any(axis=0)
            for own in (eta, y.T, *numbers.values())
        ]
        kept = np.flatnonzero(
            np.ones(labels.n_used, bool) if (lost := any_missing(gaps)) is None else ~lost
        )
        if not len(kept):
            return []
        variables: Any = {role: Variable(role, values[kept]) for role, values in numbers.items()}
        name, offset = parts.facts.response_name, new[0].given_offset
        inputs = Inputs(
            Design(len(kept)),
            Variable(name, y[kept]),
            parts.predictors[0].encoding,
            labels.take(kept),
            (),
            {},
            **variables,
        )
        rows = replace(
            _checked_rows(parts, inputs), offset=None if offset is None else offset[kept]
        )
        columns = [column(own, "by").take(kept) for own in self.wanted]
        return [Scored(parts, rows, eta[:, kept], _exposure(parts, inputs.exposure, rows), columns)]


def _array_response(given: Any, labels: RowLabels) -> Floats:
    from glmfast.design.numbers import as_numbers

    values = np.asarray(as_numbers(given, "endog"), np.float64)
    if len(values) != labels.n_given:
        raise InputError(
            f"the lengths differ: exog has {labels.n_given:,} rows, but endog {len(values):,}."
        )
    values = values[:, 0] if values.shape[1:] == (1,) else values
    return values if labels.kept is None else values[labels.kept]


def _checked_rows(parts: Parts, inputs: Inputs) -> Rows:
    variable, labels, distribution = inputs.response, inputs.labels, parts.distribution
    values, trials, remedy = variable.values, None, "Remove or correct those rows."
    for own in filter(None, (variable, inputs.freq_weights, inputs.var_weights)):
        labels.refuse(own, np.isinf(own.values), "a value cannot be infinite", remedy)
    if parts.has(Trait.FAMILY):
        values, trials = read_response(variable, parts.family.family, labels)
    elif distribution.name == "beta_binomial":
        values, trials = read_response(variable, Binomial(), labels)
    else:
        rule = f"a response cannot be one that the {distribution.title} model does not allow"
        labels.refuse(variable, ~distribution.allows(values), rule, remedy)
        if values.ndim == 2:
            trials = values.sum(axis=1)
            values = values / np.maximum(trials, 1e-300)[:, np.newaxis]
    frequencies = None if inputs.freq_weights is None else inputs.freq_weights.values
    return Rows(inputs.design, values, combined_weights(inputs, trials), None, frequencies, trials)


def _exposure(parts: Parts, given: Variable | None, rows: Rows) -> Floats | None:
    """Without one, an offset under the log link is its logarithm."""
    if given is not None:
        return given.values
    is_log = rows.offset is not None and parts.distribution.link.name == "log"
    return np.exp(rows.offset_or_zeros) if is_log else None


def _joined(pieces: Sequence[Scored]) -> Scored:
    from glmfast.formulas.merging import joined_column

    if not any(own.rows.totals.n_rows for own in pieces):
        raise InputError(
            "no rows are left: there are none, or each has a missing value or no weight."
        )
    if len(pieces) == 1:
        return pieces[0]

    def joined(name: str) -> Any:
        vectors = list(map(operator.attrgetter(name), pieces))
        return None if vectors[0] is None else np.concatenate(vectors)

    response, *others = (
        joined(f"rows.{name}")
        for name in ("response", "weights", "offset", "frequencies", "trials")
    )
    rows, eta = (
        Rows(Design(len(response)), response, *others),
        np.hstack([own.eta for own in pieces]),
    )
    columns = list(map(joined_column, zip(*(own.columns for own in pieces), strict=True)))
    return Scored(pieces[0].parts, rows, eta, joined("exposure"), columns)
