"""Checks the inputs against the family, and combines the weights and the offsets."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design import tables
from glmfast.design.inputs import Inputs, RowLabels, Variable
from glmfast.errors import InputError, Note, NothingToEstimate
from glmfast.families import Binomial, Family
from glmfast.solver.rows import Rows, Totals
from glmfast.solver.stream import AnyRows

_CORRECT = "Remove or correct those rows."


def prepare_rows(inputs: Inputs, family: Family) -> tuple[Rows, list[Note]]:
    labels = inputs.labels
    response, trials = read_response(inputs.response, family, labels)
    if inputs.exposure is not None:
        family.link._require_log()
    rows = Rows(
        inputs.design,
        response,
        combined_weights(inputs, trials),
        total_offset(inputs, None),
        None if inputs.freq_weights is None else inputs.freq_weights.values,
        trials,
    )
    if rows.weights is None and (measures := inputs.response.measures) is not None:
        vars(rows)["totals"] = Totals(len(rows), len(rows), len(rows), measures[2])
    return rows, _notes(inputs, rows, family)


def combined_weights(inputs: Inputs, trials: Floats | None) -> Floats | None:
    factors = [] if trials is None else [trials]
    for weights in (inputs.freq_weights, inputs.var_weights):
        if weights is not None:
            inputs.labels.refuse(
                weights, weights.values < 0, "a weight cannot be negative", _CORRECT
            )
            factors.append(weights.values)
    return reduce(np.multiply, factors) if factors else None


def row_notes(rows: AnyRows, n_given: int) -> list[Note]:
    notes = []
    if dropped := n_given - len(rows):
        text = f"{dropped:,} of {n_given:,} rows had a missing value and"
        notes.append(Note(f"{text} {'was' if dropped == 1 else 'were'} dropped."))
    if unused := len(rows) - rows.totals.n_rows:
        notes.append(Note(f"Rows with a weight of zero are not counted: {unused:,} here."))
    return notes


def refuse_weightless(rows: AnyRows) -> None:
    if rows.totals.n_rows == 0:
        raise InputError("no rows are left: every row has a weight of zero, or no trials.")


def refuse_empty_response(rows: AnyRows, family: Family, name: str) -> None:
    """If every response lies at or beyond one end of the means, the fit runs off to that end."""
    low, high = family._means
    some = rows if isinstance(rows, Rows) else rows.held_sample or rows
    if low < some.totals.mean_response < high or low < rows.totals.mean_response < high:
        return
    refuse_weightless(rows)
    least, most = rows.reduce(_extreme_responses, np.minimum) * [1, -1]
    for beyond, end, word in ((most <= low, low, "less"), (least >= high, high, "more")):
        if beyond:
            found = f"{end:g}" if least == most == end else f"{end:g} or {word}"
            raise NothingToEstimate(
                f"every value of {name!r} is {found}, so a {family._title} model with the "
                f"{family.link.name} link has nothing to estimate. Check the response and the rows."
            )


def refuse_bad_values(inputs: Inputs) -> None:
    names = [str(name) for name in inputs.encoding.column_names]
    try:
        tables.refuse_not_finite(inputs.design, names, inputs.labels)
        tables.refuse_extreme(inputs.design, names, inputs.labels)
        huge = np.abs(inputs.response.values) > 1e150
        rule = "a response cannot be too large for its squares to be summed"
        inputs.labels.refuse(inputs.response, huge, rule, "Rescale it.")
    except InputError as error:
        raise error from None


def _extreme_responses(rows: Rows) -> Floats:
    """The least, and minus the greatest."""
    used = rows.response[rows.prior_weights > 0]
    return np.array([used.min(initial=np.inf), -used.max(initial=-np.inf)])


def read_response(
    variable: Variable, family: Family, labels: RowLabels
) -> tuple[Floats, Floats | None]:
    values, rule = variable.values, family._variance.rule
    proportions = family._variance.means == (0.0, 1.0)
    if values.ndim == 2:
        if not proportions:
            raise InputError(
                f"a response of two columns counts successes and failures, which a {family._title} "
                'model does not have. Use family="binomial", or give one column.'
            )
        labels.refuse(variable, values < 0, "successes and failures cannot be negative", _CORRECT)
        trials = values[:, 0] + values[:, 1]
        return np.divide(values[:, 0], trials, np.zeros(len(trials)), where=trials > 0), trials
    if family._variance.means[0] == 0:
        least, greatest, *_ = variable.measures or (values.min(), values.max())
        if not (rule.allows(least) and rule.allows(greatest)):
            article = "an" if family._title[0] in "aeiou" else "a"
            demand = f"{article} {family._title} response {rule.wording}"
            labels.refuse(variable, ~rule.allows(values), demand, _remedy(least, proportions))
    return values, None


def _remedy(lowest: float, proportions: bool) -> str:
    if proportions:
        return "Code it as 0 and 1, or give counts as two columns: successes and failures."
    return f'Remove those rows, or use family="{"gaussian" if lowest < 0 else "tweedie"}".'


def total_offset(inputs: Inputs, absent: Any = 0.0) -> Any:
    """With the logarithm of the exposure; `absent` if there is neither."""
    offset = None if inputs.offset is None else inputs.offset.values
    exposure = inputs.exposure
    if exposure is None:
        return absent if offset is None else offset
    if exposure.measures is None or exposure.measures[0] <= 0:
        rule = "an exposure cannot be zero or negative"
        inputs.labels.refuse(exposure, exposure.values <= 0, rule, _CORRECT)
    logarithms = np.log(exposure.values)
    return logarithms if offset is None else offset + logarithms


def _notes(inputs: Inputs, rows: Rows, family: Family) -> list[Note]:
    notes = list(inputs.notes)
    if isinstance(family, Binomial) and rows.trials is None and inputs.var_weights is None:
        # The first rows are enough to catch the mistake, which is rarely confined to a few.
        first = rows.response[:4096]
        if np.count_nonzero(first) != np.count_nonzero(first == 1):
            text = (
                f"{inputs.response.name!r} holds proportions without trials, so each row "
                "counts as one trial. Give the trials as var_weights, or use 'quasibinomial'."
            )
            notes.append(Note(text))
    return notes
