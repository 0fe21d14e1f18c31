"""A term's share in its predictor for each combination of its levels, baselines too; and the short
names by which reports call terms and coefficients."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import Term
from glmfast.distributions.linear_predictor import LinearPredictor
from glmfast.errors import known_name
from glmfast.results.parts import Parts

if TYPE_CHECKING:
    from glmfast.formulas.predictors import Predictor


class ReportedTerm(NamedTuple):
    """Of one linear predictor; with several classes, a formula has such a term for each."""

    prefix: str  # as its coefficients have it
    name: str  # with the columns for C(...), cut(...) and lump(...)
    term: Term  # with the columns of its formula's design
    atoms: list[Predictor]  # none for the intercept, and for a column of a matrix
    predictor: LinearPredictor
    place: int  # among the predictor's rows of positions

    @property
    def positions(self) -> list[int]:
        return self.predictor.positions[self.place, list(self.term.columns)].tolist()

    @property
    def factors(self) -> list[Predictor]:
        return [atom for atom in self.atoms if atom.levels is not None]

    @property
    def is_curve(self) -> bool:
        """Whether a number enters through several columns."""
        return any(own.levels is None and len(own.full.names) > 1 for own in self.atoms)

    def cells(self) -> tuple[list[tuple[Any, ...]], Floats]:
        """Each combination of the factors' levels, and its contrast with every number at one."""
        counts = [len(own.levels or ()) for own in self.factors]
        places = iter(np.indices(counts).reshape(len(counts), -1) if counts else ())
        size = int(np.prod(counts))
        matrices = [
            np.ones((size, 1)) if own.levels is None else np.eye(len(own.levels))[next(places)]
            for own in self.atoms
        ]
        return list(itertools.product(*(own.levels or () for own in self.factors))), self.contrasts(
            matrices
        )

    def contrasts(self, matrices: list[Floats]) -> Floats:
        """Of the term's own parameters, from each atom's `Predictor.as_matrix`."""
        columns, encoding = np.ones((1, 1)), self.predictor.encoding
        if self.atoms:
            product = tuple(own.expression.atom for own in self.atoms)
            by_atom = dict(zip(product, matrices, strict=True))
            columns = encoding.layout.dense_rows(by_atom, len(matrices[0]), product)  # type: ignore[attr-defined]
        signs = np.broadcast_to(self.predictor.signs, len(encoding.column_names))
        return columns * signs[list(self.term.columns)]


def reported_terms(parts: Parts) -> Iterator[ReportedTerm]:
    for predictor in parts.predictors:
        encoding, layout = predictor.encoding, getattr(predictor.encoding, "layout", None)
        products = (
            {frozenset(a.text for a in own): own for own in layout.products} if layout else {}
        )
        names = _variable_names(predictor)
        for place, positions in enumerate(predictor.positions):
            prefix = predictor.prefix
            if len(positions) and parts.names[positions[-1]].endswith(
                last := str(encoding.column_names[-1])
            ):
                prefix = parts.names[positions[-1]].removesuffix(last)
            for term in encoding.terms:
                product = products.get(term.factors, ())
                name = ":".join(names[atom.text] for atom in product) or str(term.name)
                atoms = [layout.predictors[atom] for atom in product] if layout else []
                yield ReportedTerm(prefix, name, term, atoms, predictor, place)


def short_names(parts: Parts) -> list[str]:
    """Of the coefficients, as age[T.2] for C(age, contr.treatment(3))[T.2]."""
    names = list(parts.names)
    for own in reported_terms(parts):
        variables = _variable_names(own.predictor) if own.atoms else {}
        for position, text in itertools.product(
            own.positions, (p.expression.text for p in own.atoms)
        ):
            if variables[text] != text:
                names[position] = names[position].replace(f"{text}[", f"{variables[text]}[", 1)
    counts = Counter(names)
    return [
        short if counts[short] == 1 else full
        for short, full in zip(names, parts.names, strict=True)
    ]


def term_named(parts: Parts, name: Any) -> Term:
    """By its text or, if that leaves no doubt, by its variable."""
    known = {str(term.name): term for term in parts.terms}
    for predictor in parts.predictors if str(name) not in known else ():
        layout: Any = getattr(predictor.encoding, "layout", None)
        for term in predictor.terms if layout else ():
            texts = {factor.removeprefix(predictor.prefix) for factor in term.factors}
            atoms = [
                own.expression for atom, own in layout.predictors.items() if atom.text in texts
            ]
            read = [column for own in atoms for column in own.columns]
            if read and len(read) == len(atoms):
                alias = predictor.prefix + ":".join(read)
                known.setdefault(alias, term)
                if alias == str(name) and known[alias].name != term.name:
                    known = {key: own for key, own in known.items() if key != alias}
                    return known[known_name("single term", name, known)]
    return known[known_name("term", name, known)]


def _variable_names(predictor: LinearPredictor) -> dict[str, str]:
    """For the text of each atom. Two of one column keep their texts."""
    layout: Any = getattr(predictor.encoding, "layout", None)
    names = {a.text: p.expression.variable for a, p in layout.predictors.items()} if layout else {}
    counts = Counter(names.values())
    return {text: name if counts[name] == 1 else text for text, name in names.items()}
