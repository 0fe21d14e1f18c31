"""Reads a model given as a formula and a frame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design import tables
from glmfast.design.arrays import compare_indexes, read_vector
from glmfast.design.columns import Column, Numbers, check_together
from glmfast.design.frames import Frame
from glmfast.design.inputs import (
    GroupedRows,
    Inputs,
    RowLabels,
    Variable,
    refuse_identifiers,
    refuse_too_many_columns,
    refuse_too_wide,
)
from glmfast.design.numbers import index_of
from glmfast.design.text import refuse_disguised, similar_levels
from glmfast.errors import DataWarning, InputError, Note, listing
from glmfast.formulas import learning
from glmfast.formulas.encoding import (
    FormulaEncoding,
    any_missing,
    as_variable,
    incomplete,
    single_column,
)
from glmfast.formulas.expressions import Expression, Numeric, Value
from glmfast.formulas.factors import Categorical
from glmfast.formulas.groupings import learn_groupings
from glmfast.formulas.layout import Layout
from glmfast.formulas.parsing import Atom, Formula, Product, parse, spell
from glmfast.formulas.predictors import Predictor, is_row_by_row, learn
from glmfast.formulas.random_terms import MOST_EFFECTS, EffectColumns, RandomEncoding
from glmfast.formulas.responses import read_classes, read_response, response_levels
from glmfast.formulas.splines import far_knot
from glmfast.formulas.surprises import unfilled_note


@dataclass(frozen=True, eq=False)
class Specification:
    """A formula with its names looked up, and the options that say which rows and columns to use.

    `vectors` holds the offset, exposure and weights that were given: names of columns, or arrays.
    """

    formula: Formula
    expressions: Mapping[Atom, Expression]
    vectors: Mapping[str, Any]
    dropping: bool
    max_coefficients: int
    notes: tuple[Note, ...] = ()
    unused: Mask | None = None  # rows to drop, so that the rows are those of another model
    carried: tuple[str, ...] = ()  # further columns in use: the ids of clusters or groups
    classes: bool = False  # whether the response is one of several classes
    may_be_penalized: bool = False  # an elastic net has no X'WX, and so not its limit
    is_conditional: bool = False  # whether strata take the intercept's place
    has_log_link: bool = False  # so that an offset is the logarithm of an exposure

    def refuse_width(self, widths: Mapping[str, int]) -> None:
        if self.may_be_penalized:
            refuse_too_many_columns(widths, self.max_coefficients)
        else:
            refuse_too_wide(widths, self.max_coefficients)

    @property
    def column_names(self) -> list[str]:
        """Of every column in use."""
        names = [name for expression in self.expressions.values() for name in expression.columns]
        names += [given for given in self.vectors.values() if isinstance(given, str)]
        return list(dict.fromkeys([*names, *self.carried]))

    @property
    def predictor_atoms(self) -> list[Atom]:
        return list(dict.fromkeys(atom for term in self.formula.terms for atom in term))

    @property
    def has_smooths(self) -> bool:
        return any(expression.smooth_calls for expression in self.expressions.values())

    def with_terms(self, terms: tuple[Product, ...]) -> Specification:
        formula = replace(self.formula, terms=terms)
        formula = replace(formula, text=spell(formula))
        expressions = {atom: self.expressions[atom] for atom in formula.atoms}
        return replace(
            self, formula=formula, expressions=expressions, notes=(), may_be_penalized=False
        )

    def unlearnt(self) -> dict[Atom, Expression]:
        """The expressions afresh, as centres and knots depend on which rows are in use."""
        return {atom: Expression(atom, e.columns, e.own) for atom, e in self.expressions.items()}


def specify(
    text: str,
    frame: Frame,
    scope: Mapping[str, Any],
    vectors: Mapping[str, Any],
    missing: str,
    max_coefficients: int,
    carried: tuple[str, ...] = (),
    *,
    takes_groupings: bool = False,
    takes_smooths: bool = False,
) -> Specification:
    notes = []

    def others(taken: Sequence[Atom]) -> list[Product]:
        """What a dot stands for."""
        used = {name for atom in taken for name in Expression.bind(atom, frame, scope).columns}
        named = [given for given in vectors.values() if isinstance(given, str)]
        if named := [*named, *carried]:
            notes.append(Note(f"The dot leaves out {listing([repr(name) for name in named])}."))
        return [(Atom(name),) for name in frame.names if name not in used and name not in named]

    formula = parse(text, others)
    if not formula.response:
        raise InputError(f"the formula {text!r} has no response. Write it as 'y ~ x + z'.")
    if formula.absorbed and not takes_groupings:
        raise InputError(
            "only gf.glm absorbs the factors after a |, and only from a table in memory. Write "
            "them among the terms, or read the columns in use first. gf.conditional_logit takes "
            "them as strata=."
        )
    if formula.random and not takes_groupings:
        raise InputError(
            "only gf.glm fits random terms such as (1 | g), and only from a table in memory. Write "
            "the grouping among the terms, or read the columns in use first."
        )
    expressions = {atom: Expression.bind(atom, frame, scope) for atom in formula.atoms}
    check_smooths(formula, expressions, takes_smooths)
    return Specification(
        formula,
        expressions,
        vectors,
        options.one_of("missing", missing, ("raise", "drop", "none")) == "drop",
        max_coefficients,
        tuple(notes[:1]),
        carried=carried,
    )


def check_smooths(
    formula: Formula, expressions: Mapping[Atom, Expression], are_taken: bool
) -> None:
    others = [
        formula.response,
        formula.offsets,
        *formula.absorbed,
        *(t for t in formula.terms if len(t) > 1),
    ]
    others += [part for own in formula.random for part in (*own.terms, own.group)]
    for atom, expression in expressions.items():
        if not (calls := expression.smooth_calls):
            continue
        if not are_taken:
            raise InputError(
                f"only gf.glm fits a smooth such as {atom.text!r}. For a curve with a fixed number "
                "of degrees of freedom, write cr(x, df=4, constraints='center')."
            )
        if calls != [expression.code.tree.body] or any(atom in part for part in others):
            raise InputError(
                f"a smooth must be a term of its own, but {atom.text!r} is not. For an "
                "interaction, write s(x, by=g) or te(x, z)."
            )
        if formula.absorbed:
            raise InputError(
                "a formula cannot have both smooths and absorbed factors. Write the latter as (1 | "
                "g), or among the terms."
            )


def read_formula(
    specification: Specification, frame: Frame, also_drop: Mask | None = None
) -> Inputs:
    if not frame.n_rows:
        raise InputError("the data have no rows.")
    columns, vectors, labels = complete_rows(specification, frame, also_drop)
    if not labels.n_used:
        empty = [repr(name) for name in specification.column_names if _is_empty(frame.column(name))]
        cause = f" Every value of {listing(empty)} is missing." if empty else ""
        raise InputError(
            f"no rows are left: each of the {frame.n_rows:,} has a missing value.{cause}"
        )
    formula, expressions = specification.formula, specification.unlearnt()
    in_use = {*formula.response, *specification.predictor_atoms, *formula.offsets}
    in_use.update(atom for term in formula.random for atom in term.atoms)
    smooths = [e for a, e in expressions.items() if a in in_use and e.smooth_calls]
    counted = rows_with_weight(specification, columns, vectors, labels) if smooths else None
    if counted is not None and counted.any():
        for expression in smooths:
            learning.learn_smooth(expression, columns, counted)
    values = {a: e.evaluate(columns, labels) for a, e in expressions.items() if a in in_use}
    for atom, value in values.items():
        if isinstance(value, Categorical) and atom not in formula.offsets:
            refuse_disguised(value.factor, atom.text, labels)
    values = with_level_sizes(values, specification, columns, vectors, labels)
    row_by_row = {
        atom: is_row_by_row(expressions[atom], values[atom], columns)
        for atom in (*specification.predictor_atoms, *formula.offsets)
    }
    filled = {name for expression in expressions.values() for name in expression.filled_columns}
    gaps = incomplete(filled, frame.column) if labels.n_dropped else []
    encoding, notes = learn_encoding(specification, expressions, values, row_by_row, gaps)
    groupings, codes = learn_groupings(formula.absorbed, expressions, columns, labels)
    if groupings:
        encoding = replace(encoding, groupings=groupings)
        notes += dict.fromkeys(note for grouping in groupings for note in grouping.notes())
    random: tuple[GroupedRows, ...] = ()
    if formula.random:
        learnt, random, own_notes = _read_random(
            specification, expressions, values, columns, labels
        )
        encoding, notes = (
            replace(encoding, random=learnt),
            list(dict.fromkeys([*notes, *own_notes])),
        )
    if not specification.may_be_penalized:
        refuse_identifiers(encoding.terms, labels.n_used, specification.max_coefficients)
    if specification.classes:
        response, classes, ordered, class_notes = read_classes(formula, expressions, values, labels)
        inputs = assemble(
            formula, encoding, response, columns, values, vectors, labels, (*class_notes, *notes)
        )
        return replace(inputs, classes=classes, ordered=ordered)
    outcomes, response_notes = response_levels(formula, values)
    encoding = replace(encoding, outcomes=outcomes)
    response = read_response(formula, outcomes, values, labels)
    inputs = assemble(
        formula, encoding, response, columns, values, vectors, labels, (*response_notes, *notes)
    )
    return replace(inputs, groupings=codes, random=random) if codes or random else inputs


def _read_random(
    specification: Specification,
    expressions: Mapping[Atom, Expression],
    values: Mapping[Atom, Value],
    columns: Mapping[str, Column],
    labels: RowLabels,
) -> tuple[tuple[RandomEncoding, ...], tuple[GroupedRows, ...], list[Note]]:
    """A bracket's columns are coded as those of a formula of its own."""
    by_group = specification.formula.random_by_group
    groupings, levels = learn_groupings(
        [own[0].group for own in by_group], expressions, columns, labels
    )
    encodings, rows, notes = [], [], [note for own in groupings for note in own.notes()]
    for terms, grouping, (codes, _) in zip(by_group, groupings, levels, strict=True):
        brackets = []
        for term in terms:
            formula = Formula("", (), term.terms, ())
            alone = replace(
                specification, formula=replace(formula, text=spell(formula)), vectors={}, notes=()
            )
            by_row = {a: is_row_by_row(expressions[a], values[a], columns) for a in term.atoms}
            encoding, own_notes = learn_encoding(
                alone, {a: expressions[a] for a in by_row}, values, by_row, ()
            )
            brackets.append(EffectColumns(encoding, term.is_correlated))
            notes += own_notes
        encodings.append(own := RandomEncoding(grouping, tuple(brackets)))
        if len(own.names) > MOST_EFFECTS:
            raise InputError(
                f"each level of {grouping.name!r} has {len(own.names):,} random effects, and the "
                f"limit is {MOST_EFFECTS}. For a factor f within g, write (1 | g) + (1 | g:f)."
            )
        matrix = own.matrix([b.encoding.layout.design(values, labels) for b in brackets])
        for name, column in zip(own.names, matrix.T, strict=True) if matrix.strides[0] else ():
            rule = "what a random effect multiplies cannot be infinite or beyond 1e150"
            labels.refuse(
                Variable(name, column), ~(np.abs(column) < 1e150), rule, "Correct or rescale it."
            )
        rows.append(GroupedRows(codes, matrix))
    return tuple(encodings), tuple(rows), notes


def complete_rows(
    specification: Specification, frame: Frame, also_drop: Mask | None = None
) -> tuple[dict[str, Column], dict[str, Variable], RowLabels]:
    """The columns in use and the vectors, on the rows where none of them is missing."""
    labels = frame.labels()
    columns = {name: frame.column(name) for name in specification.column_names}
    check_together(columns.values())
    vectors = {
        role: as_variable(columns[given], given, labels)
        if isinstance(given, str)
        else _aligned_vector(role, given, labels)
        for role, given in specification.vectors.items()
    }
    masks = [(name, column.missing()) for name, column in columns.items()]
    masks += [
        (vectors[role].name, Numbers(vectors[role].values).missing())
        for role, given in specification.vectors.items()
        if not isinstance(given, str)
    ]
    if not specification.dropping:
        also_drop = None
        for name, mask in masks:
            if mask is not None and mask.any():
                raise InputError(
                    f"a value cannot be missing, but {np.count_nonzero(mask):,} of {name!r} are; "
                    f"the first is in row {labels.position(int(np.argmax(mask)))}. "
                    + tables.DROP_REMEDY
                )
    gaps = any_missing([also_drop, specification.unused, *(mask for _, mask in masks)])
    if gaps is not None:
        kept = np.flatnonzero(~gaps)
        labels = replace(labels, kept=kept)
        columns = {name: column.take(kept) for name, column in columns.items()}
        vectors = {role: Variable(v.name, v.values[kept]) for role, v in vectors.items()}
    for vector in vectors.values():
        tables.refuse_gaps(vector, labels)
    return columns, vectors, labels


def rows_with_weight(
    specification: Specification,
    columns: Mapping[str, Column],
    vectors: Mapping[str, Variable],
    labels: RowLabels,
) -> Mask | None:
    """And with trials. None if that is all of them."""
    sizes = [own.values for role, own in vectors.items() if role.endswith("_weights")]
    found = [own != 0 for own in sizes + _trials(specification, columns, labels)]
    return None if all(own.all() for own in found) else np.logical_and.reduce(found)


def _numbers(
    atoms: Sequence[Atom],
    specification: Specification,
    columns: Mapping[str, Column],
    labels: RowLabels,
) -> list[Floats]:
    expressions = specification.unlearnt()
    found = [expressions[atom].evaluate(columns, labels) for atom in atoms]
    return [c.values for own in found if isinstance(own, Numeric) for c in own.columns]


def _trials(
    specification: Specification, columns: Mapping[str, Column], labels: RowLabels
) -> list[Floats]:
    """Of a response of several columns, and otherwise none."""
    counts = _numbers(specification.formula.response, specification, columns, labels)
    return [np.sum(counts, axis=0)] if len(counts) > 1 else []


def with_level_sizes(
    values: dict[Atom, Value],
    specification: Specification,
    columns: Mapping[str, Column],
    vectors: Mapping[str, Variable],
    labels: RowLabels,
) -> dict[Atom, Value]:
    """For the factors that ask: each level's exposure, times its weights and its trials."""
    asking = {a: v for a, v in values.items() if isinstance(v, Categorical) and v.needs_sizes}
    if not asking:
        return values
    factors = [own.values for role, own in vectors.items() if role not in ("offset", "event")]
    if specification.has_log_link and "exposure" not in vectors:
        offsets = _numbers(specification.formula.offsets, specification, columns, labels)
        offsets += [own.values for role, own in vectors.items() if role == "offset"]
        factors += [np.exp(own) for own in offsets]
    factors += _trials(specification, columns, labels)
    by_row = reduce(np.multiply, factors) if factors else None
    return values | {atom: value.with_sizes(by_row) for atom, value in asking.items()}


def learn_encoding(
    specification: Specification,
    expressions: Mapping[Atom, Expression],
    values: Mapping[Atom, Value],
    row_by_row: Mapping[Atom, bool],
    with_gaps: Collection[str] | None = None,
) -> tuple[FormulaEncoding, list[Note]]:
    """`with_gaps` names the columns that had missing values, where that is known."""
    formula, limit = specification.formula, specification.max_coefficients
    for atom in specification.predictor_atoms:
        # Before the contrasts, some of which take memory by the square of the levels.
        value = values[atom]
        if (
            isinstance(value, Categorical)
            and not value.lumping
            and len(value.factor.levels) > limit
        ):
            specification.refuse_width({atom.text: len(value.factor.used_levels) - 1})
    learnt = {atom: learn(expressions[atom], values[atom], ok) for atom, ok in row_by_row.items()}
    predictors = {atom: learnt[atom] for atom in specification.predictor_atoms}
    layout = Layout(
        predictors, formula.terms, bool(formula.absorbed) or specification.is_conditional
    )
    specification.refuse_width(layout.widths)
    if not (layout.column_names or formula.absorbed or formula.random):
        raise InputError(f"the formula {formula.text!r} has no coefficient to estimate.")
    if len(set(names := layout.column_names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise InputError(f"two coefficients would be named {twice!r}. Rename a column or a level.")
    named = {role: v if isinstance(v, str) else None for role, v in specification.vectors.items()}
    shifts = {role: name for role, name in named.items() if role in ("offset", "exposure")}
    weights = {role: name for role, name in named.items() if role.endswith("_weights")}
    offsets = tuple(learnt[atom] for atom in formula.offsets)
    notes = [
        *specification.notes,
        *(note for a, p in learnt.items() for note in _notes_on(p, values[a])),
    ]
    for atom, expression in expressions.items():
        if atom in values and (findings := values[atom].findings) is not None:
            notes += findings.notes
        unfilled = [n for n in expression.filled_columns if with_gaps is None or n in with_gaps]
        if unfilled and specification.dropping:
            notes.append(unfilled_note(atom.text, unfilled, "is dropped"))
    return FormulaEncoding(formula.text, layout, offsets, shifts, weights=weights), notes


def assemble(
    formula: Formula,
    encoding: FormulaEncoding,
    response: Variable,
    columns: Mapping[str, Column],
    values: Mapping[Atom, Value],
    vectors: Mapping[str, Variable],
    labels: RowLabels,
    notes: tuple[Note, ...] = (),
) -> Inputs:
    given: dict[str, Any] = dict(vectors)
    for atom in formula.offsets:
        offset = single_column(values[atom], atom.text, labels)
        earlier = given.get("offset")
        given["offset"] = Variable(atom.text, offset + (earlier.values if earlier else 0))
    return Inputs(
        design=encoding.layout.design(values, labels),
        response=response,
        encoding=encoding,
        labels=labels,
        notes=notes,
        columns=columns,
        **given,
    )


def _aligned_vector(role: str, given: Any, labels: RowLabels) -> Variable:
    vector = read_vector(role, given)
    if len(vector.values) != labels.n_given:
        raise InputError(
            f"the lengths differ: the data have {labels.n_given:,} rows, but {role} has "
            f"{len(vector.values):,}."
        )
    if labels.index is not None and (index := index_of(given)) is not None:
        compare_indexes("the data", labels.index, role, index)
    return vector


def _is_empty(column: Column) -> bool:
    gaps = column.missing()
    return gaps is not None and bool(gaps.all())


def _notes_on(predictor: Predictor, value: Value) -> Iterator[Note]:
    text = predictor.expression.text
    if predictor.levels is not None:
        yield from similar_levels(predictor.levels, predictor.expression.plain_column or text)
        if len(predictor.levels) == 1:
            message = f"{text!r} has only the level {predictor.levels[0]!r}, so it has no contrast."
            yield Note(message, DataWarning)
    if (
        knot := far_knot(predictor.expression.states.values(), getattr(value, "columns", ()))
    ) is not None:
        yield Note(
            f"{text!r} has a knot at {knot:g}, far beyond the others, which leaves its columns few "
            "digits for the ordinary rows, so the curve may be off, and the far rows may seem "
            "separated. If that value is a code for 'unknown', make it missing; otherwise "
            "transform the variable.",
            DataWarning,
        )
    if (smooth := predictor.expression.smooth) is not None:
        yield from smooth.notes(text)
    if predictor.other is not None and isinstance(value, Categorical):
        rare = [repr(k) for k in value.factor.used_levels if k not in (predictor.levels or ())]
        yield Note(f"{text!r} merges {listing(rare)}, and any new level, into {predictor.other!r}.")
    if not predictor.row_by_row:
        yield Note(f"{text!r} depends on all rows at once, so the model cannot predict new rows.")
