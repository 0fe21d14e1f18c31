"""The models among which a stepwise search may move, for one formula or for a matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from glmfast.design.arrays import narrowed
from glmfast.design.inputs import Inputs, Term
from glmfast.errors import InputError, known_name
from glmfast.fitting.arguments import callers_names
from glmfast.results.training import Training

if TYPE_CHECKING:
    from glmfast.formulas.reading import Specification

Factors = frozenset[str]  # a term, whatever the order of its factors
TermSet = frozenset[Factors]


class Scope:
    """`fitted` are the fit's terms among all the `terms`, and the `fixed` ones always stay."""

    fewest = 1

    def __init__(self, terms: Sequence[Term], own: Inputs, lower: TermSet) -> None:
        self.terms = terms
        self.fitted = frozenset(term.factors for term in own.encoding.terms)
        self.fixed = (self.fitted & {frozenset()}) | lower

    def moves(self, current: TermSet, direction: str) -> Iterator[tuple[str, Term, TermSet]]:
        for term in self.terms:
            own = term.factors
            if own in current:
                stays = (
                    own in self.fixed
                    or len(current) <= self.fewest
                    or any(own < t for t in current)
                )
                if direction != "forward" and not stays:
                    yield "-", term, current - {own}
            elif direction != "backward" and current >= self._contained_in(own):
                yield "+", term, current | {own}

    def inputs(self, terms: TermSet) -> Inputs:
        raise NotImplementedError

    def chosen(self, terms: TermSet) -> Any:
        """As the estimator takes them for the final fit."""
        raise NotImplementedError

    def _contained_in(self, factors: Factors) -> set[Factors]:
        return {term.factors for term in self.terms if term.factors < factors}


class ColumnScope(Scope):
    def __init__(self, inputs: Inputs, lower: Any, upper: Any) -> None:
        if upper is not None:
            raise InputError(
                "a fit of arrays has no further columns. Give only scope={'lower': ...}."
            )
        self._inputs, known = inputs, {term.name: term.factors for term in inputs.encoding.terms}
        names = [lower] if isinstance(lower, str) else lower or ()
        kept = frozenset(known[known_name("column", name, known)] for name in names)
        super().__init__(inputs.encoding.terms, inputs, kept)

    def inputs(self, terms: TermSet) -> Inputs:
        return narrowed(self._inputs, [term.columns[0] for term in self.chosen(terms)])

    def chosen(self, terms: TermSet) -> list[Term]:
        return [term for term in self.terms if term.factors in terms]


class FormulaScope(Scope):
    """Each of its models has the coding of its own formula."""

    _widest: Any  # the inputs of the largest

    def __init__(self, training: Training, k: int, lower: str | None, upper: str | None) -> None:
        from glmfast.formulas.expressions import Expression
        from glmfast.formulas.reading import check_smooths, read_formula

        assert training.origin is not None
        old, labels, frame = (
            training.specifications[k],
            training.as_given.labels,
            training.origin.frame,
        )
        assert frame is not None
        self._formula, self.fewest = (
            old.formula,
            0 if old.formula.absorbed or old.formula.random else 1,
        )
        products = {frozenset(term): term for term in old.formula.terms}
        for term in self._parse(upper):
            products.setdefault(frozenset(term), term)
        has_intercept = () in old.formula.terms
        self._products = sorted((p for p in products.values() if p or has_intercept), key=len)
        new = {atom for term in self._products for atom in term}.difference(old.expressions)
        bound = {atom: Expression.bind(atom, frame, callers_names(None)) for atom in new}
        expressions = {**old.expressions, **bound}
        if not old.has_smooths and any(own.smooth_calls for own in bound.values()):
            raise InputError(
                "a scope can add smooths only to a fit that has one. Start from the largest model, "
                "or from one with a smooth."
            )
        check_smooths(replace(old.formula, terms=tuple(self._products)), expressions, True)
        self._specification = replace(old, expressions=expressions, unused=labels.dropped())
        self._widest = read_formula(self._specification.with_terms(tuple(self._products)), frame)
        if lost := labels.n_used - self._widest.labels.n_used:
            raise InputError(
                f"the scope's columns have missing values in {lost:,} of the fit's rows. Drop "
                "those rows and fit again, so that every model has the same rows."
            )
        self._layout: Any = self._widest.encoding.layout
        self._values = {
            atom: predictor.expression.evaluate(self._widest.columns, self._widest.labels)
            for atom, predictor in self._layout.predictors.items()
        }
        kept = frozenset(_factors(term) for term in self._parse(lower) if term)
        super().__init__(self._layout.terms, training.inputs[k], kept)

    def inputs(self, terms: TermSet) -> Inputs:
        layout = replace(self._layout, products=self._products_of(terms))
        encoding = replace(self._widest.encoding, layout=layout)
        design = layout.design(self._values, self._widest.labels)
        return replace(self._widest, design=design, encoding=encoding)

    def chosen(self, terms: TermSet) -> Specification:
        return self._specification.with_terms(self._products_of(terms))

    def _products_of(self, terms: TermSet) -> tuple[Any, ...]:
        return tuple(product for product in self._products if _factors(product) in terms)

    def _parse(self, scope: str | None) -> tuple[Any, ...]:
        from glmfast.formulas.parsing import parse

        if scope is None:
            return ()
        own = [term for term in self._formula.terms if term]
        formula = parse(
            scope.rpartition("~")[2] if isinstance(scope, str) else scope, lambda _: own
        )
        if formula.absorbed:
            raise InputError("a scope cannot change the absorbed factors. Leave out its |.")
        if not set(formula.random) <= set(self._formula.random):
            raise InputError("a scope cannot add a random term. Test that with gf.compare.")
        if not set(formula.offsets) <= set(self._formula.offsets):
            raise InputError("a scope cannot add an offset. Put it in the fit's formula.")
        return formula.terms


def _factors(product: Any) -> Factors:
    return frozenset(atom.text for atom in product)
