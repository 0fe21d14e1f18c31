"""A formula's recipe as JSON, and back. Reading it checks every expression and evaluates none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from glmfast.errors import InputError
from glmfast.formulas.encoding import FormulaEncoding
from glmfast.formulas.expressions import Expression
from glmfast.formulas.layout import Layout
from glmfast.formulas.parsing import Atom, parse
from glmfast.formulas.predictors import Coding, Predictor
from glmfast.plain import from_plain, to_plain


def to_record(encoding: FormulaEncoding) -> dict[str, Any]:
    atoms = list(encoding.layout.predictors)
    places = {atom: place for place, atom in enumerate(atoms)}
    return {
        "formula": encoding.formula,
        "predictors": [_predictor_record(encoding.layout.predictors[atom]) for atom in atoms],
        "terms": [[places[atom] for atom in product] for product in encoding.layout.products],
        "offsets": [_predictor_record(predictor) for predictor in encoding.offsets],
        "shifts": dict(encoding.shifts),
    }


def from_record(record: Mapping[str, Any], functions: Mapping[str, Any]) -> FormulaEncoding:
    predictors = [_predictor(item, functions) for item in record["predictors"]]
    offsets = tuple(_predictor(item, functions) for item in record["offsets"])
    atoms = [predictor.expression.atom for predictor in predictors]
    products = tuple(tuple(atoms[place] for place in term) for term in record["terms"])
    formula = parse(record["formula"])
    written = {atom for term in (*formula.terms, formula.offsets) for atom in term}
    if not written <= {*atoms, *(offset.expression.atom for offset in offsets)}:
        raise ValueError("its formula and its terms disagree")
    layout = Layout(dict(zip(atoms, predictors, strict=True)), products)
    return FormulaEncoding(record["formula"], layout, offsets, dict(record["shifts"]))


def _predictor_record(predictor: Predictor) -> dict[str, Any]:
    expression = predictor.expression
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
        "constants": constants,
        "functions": functions,
        "states": states,
        "row_by_row": predictor.row_by_row,
        "levels": None if predictor.levels is None else to_plain(list(predictor.levels)),
        "full": _coding_record(predictor.full),
        "reduced": predictor.reduced and _coding_record(predictor.reduced),
    }


def _predictor(record: Mapping[str, Any], functions: Mapping[str, Any]) -> Predictor:
    text = str(record["text"])
    own = {name: from_plain(value) for name, value in record["constants"].items()}
    for name in record["functions"]:
        if name not in functions:
            raise InputError(
                f"the formula uses {name!r} in {text!r}, and a file never holds code. Pass it: "
                f"gf.load(path, functions={{{name!r}: ...}})."
            )
        own[name] = functions[name]
    atom = Atom(text, bool(record["is_code"]))
    expression = Expression(atom, tuple(record["columns"]), own, from_plain(record["states"]))
    if (part := expression.unsafe_part()) is not None:
        raise InputError(
            f"the file's formula uses {part!r} in {text!r}. A saved formula may call only the "
            "known transforms and the functions passed to gf.load, so it was not loaded."
        )
    levels = None if record["levels"] is None else tuple(from_plain(record["levels"]))
    count = len(record["full"]["names"] if levels is None else levels)
    reduced = record["reduced"] and _coding(record["reduced"], count)
    full = _coding(record["full"], count)
    return Predictor(expression, levels, full, reduced, bool(record["row_by_row"]))


def _coding_record(coding: Coding) -> dict[str, Any]:
    if coding.mixing is None:
        assert coding.picks is not None
        return {"names": list(coding.names), "picks": coding.picks.tolist()}
    entries = coding.mixing.tocoo()
    places = {"rows": entries.row.tolist(), "columns": entries.col.tolist()}
    return {"names": list(coding.names), **places, "values": entries.data.tolist()}


def _coding(record: Mapping[str, Any], count: int) -> Coding:
    names = tuple(map(str, record["names"]))
    if "picks" not in record:
        entries = (np.array(record["values"], np.float64), (record["rows"], record["columns"]))
        return Coding(names, None, sparse.csc_array(entries, shape=(count, len(names))))
    return Coding(names, np.arange(count)[record["picks"]].reshape(len(names)))
