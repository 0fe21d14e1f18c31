"""A formula's recipe as JSON, and back. Reading it checks every expression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from glmfast.design.columns import Level
from glmfast.errors import InputError
from glmfast.formulas import column_types
from glmfast.formulas.contrasts import Coding
from glmfast.formulas.encoding import FormulaEncoding
from glmfast.formulas.expressions import Expression
from glmfast.formulas.groupings import GroupingFactor
from glmfast.formulas.layout import Layout
from glmfast.formulas.parsing import MOST_TERMS, Atom, Formula, Product, RandomTerm, parse
from glmfast.formulas.predictors import Predictor
from glmfast.formulas.random_terms import MOST_EFFECTS, EffectColumns, RandomEncoding
from glmfast.formulas.states import check_states
from glmfast.plain import from_plain, to_plain
from glmfast.records import schema
from glmfast.records.agreement import are_places, spellings
from glmfast.records.checks import require

_DISAGREEMENT = "its formula and its terms disagree"
_COLUMN_TYPES: dict[str, Any] = {
    "numbers": column_types.NumberType,
    "text": column_types.TextType,
    "categorical": column_types.CategoricalType,
    "dates": column_types.DateType,
    "durations": column_types.DurationType,
    "other": column_types.OtherType,
}


def to_record(encoding: FormulaEncoding) -> dict[str, Any]:
    atoms = list(encoding.layout.predictors)
    places = {atom: place for place, atom in enumerate(atoms)}
    record: dict[str, Any] = {
        "formula": encoding.formula,
        "predictors": [_predictor_record(encoding.layout.predictors[atom]) for atom in atoms],
        "terms": [[places[atom] for atom in product] for product in encoding.layout.products],
        "offsets": [_predictor_record(predictor) for predictor in encoding.offsets],
        "shifts": dict(encoding.shifts),
    }
    if encoding.weights:
        record["weights"] = dict(encoding.weights)
    if encoding.outcomes is not None:
        record["outcomes"] = to_plain(list(encoding.outcomes))
    if encoding.layout.absorbs_intercept:
        record["absorbs_intercept"] = True
    if encoding.groupings:
        record["groupings"] = list(map(_grouping_record, encoding.groupings))
    if encoding.random:
        record["random"] = [
            {
                "grouping": _grouping_record(own.grouping),
                "brackets": [to_record(b.encoding) for b in own.brackets],
            }
            for own in encoding.random
        ]
    return record


def from_record(record: Mapping[str, Any], functions: Mapping[str, Any]) -> FormulaEncoding:
    predictors = [_predictor(item, functions) for item in record["predictors"]]
    offsets = tuple(_predictor(item, functions) for item in record["offsets"])
    atoms = [predictor.expression.atom for predictor in predictors]
    places = [place for term in record["terms"] for place in term]
    require(set(places) == set(range(len(atoms))), "its terms and its predictors disagree")
    products = tuple(tuple(atoms[place] for place in term) for term in record["terms"])
    groupings = tuple(_grouping(item, functions) for item in record.get("groupings", ()))
    formula = _checked_formula(record["formula"], products)
    own = tuple(tuple(e.atom for e in grouping.expressions) for grouping in groupings)
    is_whole = (
        formula.offsets == tuple(p.expression.atom for p in offsets) and formula.absorbed == own
    )
    require(is_whole, _DISAGREEMENT)
    absorbs_intercept = record.get("absorbs_intercept", False)
    layout = Layout(dict(zip(atoms, predictors, strict=True)), products, absorbs_intercept)
    saved = record.get("random", [])
    require(len(saved) == len(formula.random_by_group), _DISAGREEMENT)
    random = tuple(
        _random(*pair, functions) for pair in zip(saved, formula.random_by_group, strict=True)
    )
    outcomes = tuple(from_plain(record["outcomes"])) if "outcomes" in record else None
    require(outcomes is None or len(set(outcomes)) == len(outcomes) == 2, _DISAGREEMENT)
    return FormulaEncoding(
        record["formula"],
        layout,
        offsets,
        dict(record["shifts"]),
        groupings,
        random,
        weights=dict(record.get("weights", {})),
        outcomes=outcomes,
    )


def _random(
    record: Mapping[str, Any], terms: Sequence[RandomTerm], functions: Mapping[str, Any]
) -> RandomEncoding:
    grouping = _grouping(record["grouping"], functions)
    encodings = [from_record(item, functions) for item in record["brackets"]]
    require(tuple(own.atom for own in grouping.expressions) == terms[0].group, _DISAGREEMENT)
    require(
        [own.layout.products for own in encodings] == [own.terms for own in terms], _DISAGREEMENT
    )
    require(
        sum(sum(own.layout.widths.values()) for own in encodings) <= MOST_EFFECTS, _DISAGREEMENT
    )
    pairs = zip(encodings, terms, strict=True)
    return RandomEncoding(
        grouping, tuple(EffectColumns(own, term.is_correlated) for own, term in pairs)
    )


def _checked_formula(text: str, products: tuple[Product, ...]) -> Formula:
    dots: list[Sequence[Atom]] = []

    def dot(taken: Sequence[Atom]) -> list[Product]:
        dots.append(taken)
        return []

    formula, cause = parse(text, dot), _DISAGREEMENT
    if not dots:
        require(formula.terms == products, cause)
        return formula
    # Only the training table knew what the dot stands for, but that was plain columns.
    written, atoms = ({a for term in terms for a in term} for terms in (formula.terms, products))
    require(written <= atoms and (() in formula.terms) == (() in products), cause)
    require(len(set(map(frozenset, products))) == len(products) <= MOST_TERMS, cause)
    return formula


def _grouping_record(grouping: GroupingFactor) -> dict[str, Any]:
    pairs = zip(grouping.expressions, grouping.levels, strict=True)
    atoms = [{**_expression_record(own), "levels": to_plain(list(levels))} for own, levels in pairs]
    return {"atoms": atoms, "cells": to_plain(grouping.cells) if len(atoms) > 1 else None}


def _grouping(record: Mapping[str, Any], functions: Mapping[str, Any]) -> GroupingFactor:
    expressions = tuple(_expression(item, functions) for item in record["atoms"])
    levels = tuple(tuple(from_plain(item["levels"])) for item in record["atoms"])
    cause, cells = "the levels of a grouping do not fit it", from_plain(record["cells"])
    require(levels and all(len(set(own)) == len(own) > 0 for own in levels), cause)
    cells = np.arange(len(levels[0]))[:, np.newaxis] if cells is None else cells
    require(cells.shape[1] == len(levels) and np.all(cells % 1 == 0), cause)
    require(np.all((cells >= 0) & (cells < list(map(len, levels)))), cause)
    require(len(np.unique(cells, axis=0)) == len(cells), cause)
    return GroupingFactor(expressions, levels, cells.astype(np.int32))


def _predictor_record(predictor: Predictor) -> dict[str, Any]:
    return {
        **_expression_record(predictor.expression),
        "row_by_row": predictor.row_by_row,
        "levels": None if predictor.levels is None else to_plain(list(predictor.levels)),
        "full": _coding_record(predictor.full),
        "reduced": predictor.reduced and _coding_record(predictor.reduced),
        **({} if predictor.other is None else {"other": to_plain(predictor.other)}),
    }


def _expression_record(expression: Expression) -> dict[str, Any]:
    if (part := expression.unsafe_part()) is not None:
        raise InputError(
            f"the model cannot be saved: {expression.text!r} uses {part!r}, which gf.load would "
            "refuse to run. Move it into a function of your own, or into a column, and fit again."
        )
    constants, functions = {}, []
    for name, value in expression.own.items():
        try:
            constants[name] = to_plain(value)
        except TypeError:
            functions.append(name)
    try:
        states = to_plain(expression.states)
    except TypeError as error:
        raise InputError(
            f"the model cannot be saved: of what {expression.text!r} has learnt, {error}."
        ) from None
    return {
        "text": expression.text,
        "is_code": expression.atom.is_code,
        "columns": list(expression.columns),
        "types": {name: _type_record(held) for name, held in expression.types.items()},
        "constants": constants,
        "functions": functions,
        "states": states,
    }


def _type_record(held: column_types.ColumnType) -> dict[str, Any]:
    (kind,) = (kind for kind, cls in _COLUMN_TYPES.items() if isinstance(held, cls))
    return {"kind": kind, **schema.COLUMN_TYPES[kind].write(held)}


def _predictor(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Predictor:
    expression = _expression(record, functions)
    levels = None if record["levels"] is None else tuple(from_plain(record["levels"]))
    count = len(record["full"]["names"] if levels is None else levels)
    cause = f"the columns of {expression.text!r} do not fit it"
    full = _coding(record["full"], count, cause)
    reduced = record["reduced"] and _coding(record["reduced"], count, cause)
    other = from_plain(record.get("other"))
    require(other is None or other in (levels or ()), cause)
    predictor = Predictor(expression, levels, full, reduced, record["row_by_row"], other)
    require(count and _has_its_columns(predictor), cause)
    return predictor


def _expression(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Expression:
    text, columns = record["text"], tuple(record["columns"])
    own = {name: from_plain(value) for name, value in record["constants"].items()}
    for name in record["functions"]:
        if name not in functions:
            raise InputError(
                f"the formula uses {name!r} in {text!r}, and a file never holds code. Pass it: "
                f"gf.load(path, functions={{{name!r}: ...}})."
            )
        own[name] = functions[name]
    types = {
        name: schema.COLUMN_TYPES[held["kind"]].read(_COLUMN_TYPES[held["kind"]], held)
        for name, held in record.get("types", {}).items()
    }
    if "types" not in record:
        types = dict.fromkeys(columns, column_types.UNKNOWN)
    atom = Atom(text, record["is_code"])
    expression = Expression(atom, columns, own, from_plain(record["states"]), types)
    if (part := expression.unsafe_part()) is not None:
        raise InputError(
            f"the file's formula uses {part!r} in {text!r}. A saved formula may call only the "
            "known transforms and the functions passed to gf.load, on constants of a modest "
            "size, so it was not loaded."
        )
    used = tuple(expression.code.columns) if atom.is_code else (text,)
    require(columns == used and set(types) <= set(used), f"{text!r} reads other columns")
    check_states(expression)
    return expression


def _has_its_columns(predictor: Predictor) -> bool:
    """Numbers come in their order, and the column of a level is named for it."""
    text, levels = predictor.expression.text, predictor.levels
    full, reduced = predictor.full, predictor.reduced
    is_plain = not predictor.expression.atom.is_code
    if levels is None:
        if is_plain and (full.names != (text,) or reduced is not None):
            return False
        return _picks(full) == list(range(len(full.names))) and (
            reduced is None or _picks(reduced) == _picks(full)[1:]
        )
    if len(set(levels)) < len(levels) or not full.names:
        return False
    if reduced is None:
        return not is_plain
    is_treatment = set(reduced.names) <= {f"{text}[T.{level}]" for level in levels}
    if not is_plain and not (is_treatment and reduced.names):
        by_level = [f"{text}[{level}]" for level in levels]
        return list(full.names) == by_level or set(full.names) != set(by_level)
    if _picks(full) != list(range(len(levels))) or len(_picks(reduced)) != len(levels) - 1:
        return False
    return _is_named(full, f"{text}[", levels) and _is_named(reduced, f"{text}[T.", levels)


def _is_named(coding: Coding, prefix: str, levels: Sequence[Level]) -> bool:
    return all(
        name in (f"{prefix}{spelling}]" for spelling in spellings(levels[pick]))
        for name, pick in zip(coding.names, _picks(coding), strict=True)
    )


def _picks(coding: Coding) -> list[int]:
    return [] if coding.picks is None else coding.picks.tolist()


def _coding_record(coding: Coding) -> dict[str, Any]:
    if coding.mixing is None:
        assert coding.picks is not None
        return {"names": list(coding.names), "picks": coding.picks.tolist()}
    entries = coding.mixing.tocoo()
    places = {"rows": entries.row.tolist(), "columns": entries.col.tolist()}
    return {"names": list(coding.names), **places, "values": entries.data.tolist()}


def _coding(record: Mapping[str, Any], count: int, cause: str) -> Coding:
    names = tuple(record["names"])
    if "picks" in record:
        require(len(record["picks"]) == len(names) and are_places(record["picks"], count), cause)
        return Coding(names, np.array(record["picks"], np.int64))
    rows, columns, values = record["rows"], record["columns"], record["values"]
    require(len(set(zip(rows, columns, strict=True))) == len(rows) == len(values), cause)
    require(max(rows, default=0) < count and max(columns, default=0) < len(names), cause)
    entries = (np.array(values, np.float64), (rows, columns))
    return Coding(names, None, sparse.csc_array(entries, shape=(count, len(names))))
