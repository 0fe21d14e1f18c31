"""From the text of a formula to its terms.

formulaic parses. The terms are expanded here, so that the expansion can be stopped at a limit.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Token

from glmfast.design.text import quoted
from glmfast.errors import InputError
from glmfast.formulas.bars import Bracket, mask_random, split_absorbed

LONGEST = 100_000  # characters
DEEPEST = 50  # brackets within brackets
MOST_TERMS = 10_000
MOST_ABSORBED = MOST_GROUPINGS = 16

_QUOTED = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_SIGNS = re.compile(r"[][(){}`%]")
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.TWOSIDED)


class Atom(NamedTuple):
    """What stands between a formula's operators: a column's name, or Python code."""

    text: str
    is_code: bool = False

    @property
    def spelling(self) -> str:
        """As it must be written in a formula."""
        if not self.is_code:
            return quoted(self.text)
        is_call = re.fullmatch(r"[\w.]+\([^()]*(\([^()]*\)[^()]*)*\)", self.text)
        return self.text if is_call else f"{{{self.text}}}"


Product = tuple[Atom, ...]  # a term; the intercept is the empty one
_Terms = dict[frozenset[Atom], Product]


class RandomTerm(NamedTuple):
    terms: tuple[Product, ...]
    group: Product
    is_correlated: bool

    @property
    def atoms(self) -> list[Atom]:
        """Of its terms."""
        return list(dict.fromkeys(atom for term in self.terms for atom in term))


@dataclass(frozen=True)
class Formula:
    text: str
    response: tuple[Atom, ...]  # one, or a count for each outcome; none in a one-sided formula
    terms: tuple[Product, ...]  # by rising degree
    offsets: tuple[Atom, ...]
    absorbed: tuple[Product, ...] = ()  # they hold the intercept, which is then not among the terms
    random: tuple[RandomTerm, ...] = ()

    @property
    def response_name(self) -> str:
        return " + ".join(atom.text for atom in self.response)

    @property
    def atoms(self) -> list[Atom]:
        parts = [self.response, *self.terms, self.offsets, *self.absorbed]
        parts += [part for own in self.random for part in (*own.terms, own.group)]
        return list(dict.fromkeys(atom for part in parts for atom in part))

    @property
    def random_by_group(self) -> list[list[RandomTerm]]:
        found: dict[frozenset[Atom], list[RandomTerm]] = {}
        for term in self.random:
            found.setdefault(frozenset(term.group), []).append(term)
        return list(found.values())


class Unquoted:
    """Text with a plain name in the place of each name in backquotes.

    formulaic takes a bracket in a string such as '(1, 2]' for its own, so those can be masked too.
    """

    def __init__(self, text: str, mask_strings: bool = False) -> None:
        prefix = "_quoted"
        while prefix in text:
            prefix += "x"
        self.names: dict[str, str] = {}
        self._pattern = re.compile(rf"{prefix}\d+_")
        self._masked = re.compile(rf"{prefix}_(\d+)_")
        placeholders: dict[str, str] = {}

        def placeholder(match: re.Match[str]) -> str:
            if match[1] is not None and mask_strings:
                return _SIGNS.sub(lambda sign: f"{prefix}_{ord(sign[0])}_", match[1])
            if match[1] is not None:
                return match[1]
            plain = placeholders.setdefault(match[2], f"{prefix}{len(placeholders)}_")
            self.names[plain] = match[2]
            return plain

        self.text = _QUOTED.sub(placeholder, text)

    def restore(self, text: str) -> str:
        text = self._masked.sub(lambda match: chr(int(match[1])), text)
        return self._pattern.sub(lambda match: f"`{self.names[match[0]]}`", text)


def parse(
    text: str, others: Callable[[Sequence[Atom]], Iterable[Product]] = lambda _: ()
) -> Formula:
    """`others` gives the terms that a dot stands for, given the atoms that have another role."""
    if not isinstance(text, str):
        raise InputError(
            f"a formula must be text such as 'y ~ x + z', not a {type(text).__name__}. For arrays, "
            "use gf.GLM(y, X)."
        )
    unquoted = Unquoted(text, mask_strings=True)
    _check_size(text, unquoted.text)
    main, after_bar = split_absorbed(unquoted.text)
    main, brackets = mask_random(main)
    tree = _tree(main, text, unquoted)
    random = {Atom(name): _random(own, text, unquoted) for name, own in brackets.items()}
    absorbed = () if after_bar is None else _absorbed(_tree(after_bar, text, unquoted), unquoted)
    left, right = None, tree
    if not isinstance(tree, Token) and tree.operator.symbol == "~":
        left, right = tree.args if len(tree.args) == 2 else (None, *tree.args)

    response = [] if left is None else list(_Expansion(unquoted, list).terms(left).values())
    if left is not None and (not response or any(len(t) != 1 for t in response)):
        raise InputError(
            "the left of a formula must be one response, or successes + failures. For arithmetic, "
            "write I(...) around it."
        )
    responses = tuple(term[0] for term in response)
    taken = [*responses, *(atom for term in absorbed for atom in term)]
    taken += [atom for terms in random.values() for term in terms for atom in term.group]
    expansion = _Expansion(unquoted, lambda: others([*taken, *expansion.offsets_in(right)]))
    terms = sorted(expansion.terms(right).values(), key=len)
    if (
        any(a in random for term in terms if len(term) > 1 for a in term)
        or random.keys() & responses
    ):
        raise InputError("a random term must be added to the others, as in 'y ~ x + (1 + x | g)'.")
    grouped = tuple(
        dict.fromkeys(own for t in terms if t and t[0] in random for own in random[t[0]])
    )
    terms = [term for term in terms if not (term and term[0] in random)]
    if grouped and absorbed:
        raise InputError(
            "a formula cannot have both random terms and absorbed factors. Write the latter among "
            "the terms, or as random terms too."
        )
    if len({frozenset(own.group) for own in grouped}) > MOST_GROUPINGS:
        raise InputError(f"the formula has more than {MOST_GROUPINGS} groupings, the limit.")
    for term in (*terms, *absorbed, *(t for own in grouped for t in (*own.terms, own.group))):
        if len(term) > 1 and any(map(_is_offset, term)):
            name = ":".join(atom.text for atom in term)
            raise InputError(f"an offset cannot be part of an interaction, as in {name!r}.")
        if len(term) == 1 and term[0] in responses:
            raise InputError(f"{term[0].text!r} stands on both sides of the formula.")
    offsets = tuple(term[0] for term in terms if term and _is_offset(term[0]))
    plain = tuple(term for term in terms if not any(map(_is_offset, term)))
    return Formula(
        text,
        responses,
        tuple(filter(None, plain)) if absorbed else plain,
        offsets,
        absorbed,
        grouped,
    )


def spell(formula: Formula) -> str:
    """A text for its parts."""

    def sum_of(terms: Iterable[Product]) -> str:
        return " + ".join(":".join(atom.spelling for atom in term) for term in terms if term)

    left, offsets = (sum_of((atom,) for atom in own) for own in (formula.response, formula.offsets))
    random = [
        f"({' + '.join(filter(None, ['1' if () in own.terms else '0', sum_of(own.terms)]))} "
        f"{'|' if own.is_correlated else '||'} {sum_of([own.group])})"
        for own in formula.random
    ]
    right = " + ".join(filter(None, [sum_of(formula.terms), offsets, *random])) or "1"
    if formula.absorbed:
        return f"{left} ~ {right} | {sum_of(formula.absorbed)}"
    return f"{left} ~ {right}{'' if () in formula.terms else ' - 1'}".strip()


def _tree(part: str, text: str, unquoted: Unquoted) -> Any:
    try:
        return _PARSER.get_ast(part)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _unreadable(text, unquoted, error) from None


def _absorbed(tree: Any, unquoted: Unquoted) -> tuple[Product, ...]:
    """In the order that they were written."""

    def no_dot() -> list[Product]:
        raise InputError("a dot cannot stand among the absorbed factors. Name them.")

    terms = tuple(filter(None, _Expansion(unquoted, no_dot).terms(tree).values()))
    if not terms or any(_is_offset(atom) for term in terms for atom in term):
        raise InputError(
            "what follows the | of a formula must be factors to absorb, as in 'y ~ x | firm + "
            "year'. An offset stands before it."
        )
    if len(terms) > MOST_ABSORBED:
        raise InputError(
            f"the formula absorbs {len(terms)} factors, and the limit is {MOST_ABSORBED}."
        )
    return terms


def _random(bracket: Bracket, text: str, unquoted: Unquoted) -> list[RandomTerm]:
    """One for each grouping, as a/b stands for a and a:b."""

    def no_dot() -> list[Product]:
        raise InputError("a dot cannot stand in a random term. Name its columns.")

    expansion = _Expansion(unquoted, no_dot)
    terms, groups = (expansion.terms(_tree(part, text, unquoted)).values() for part in bracket[:2])
    spelled = unquoted.restore(f"({bracket.effects} | {bracket.groups})")
    if not terms or not any(groups):
        raise InputError(f"{spelled} needs an effect and a grouping, as in (1 | clinic).")
    if any(_is_offset(atom) for term in (*terms, *groups) for atom in term):
        raise InputError(f"an offset cannot be part of a random term, as in {spelled}.")
    ordered = tuple(sorted(terms, key=len))
    return [RandomTerm(ordered, group, bracket.is_correlated) for group in groups if group]


def _is_offset(atom: Atom) -> bool:
    return atom.is_code and atom.text.startswith("offset(")


def _check_size(text: str, unquoted: str) -> None:
    if len(text) > LONGEST:
        raise InputError(
            f"the formula has {len(text):,} characters, and the limit is {LONGEST:,}. A dot "
            "stands for all other columns."
        )
    depth = 0
    for bracket in re.findall(r"[][(){}]", _QUOTED.sub("", unquoted)):
        depth += 1 if bracket in "[({" else -1
        if depth > DEEPEST:
            raise InputError(f"the formula nests brackets more than {DEEPEST} deep, the limit.")


def _unreadable(text: str, unquoted: Unquoted, error: Exception) -> InputError:
    shown = text if len(text) < 200 else text[:200] + "..."
    if isinstance(error, RecursionError | MemoryError):
        return InputError(f"an expression in the formula {shown!r} is nested too deeply.")
    reason = error.msg if isinstance(error, SyntaxError) else str(error).partition("\n")[0]
    return InputError(
        f"the formula {shown!r} cannot be read: {unquoted.restore(reason).rstrip('.')}. A name "
        "with spaces or signs, or one that Python reserves, needs backquotes."
    )


@dataclass(frozen=True)
class _Expansion:
    unquoted: Unquoted
    others: Callable[[], Iterable[Product]]

    def terms(self, tree: Any) -> _Terms:
        # A sum of thousands of terms is a tree as deep as that, so there is no recursion here.
        done: dict[int, _Terms] = {}
        for node in reversed(_nodes(tree)):
            if isinstance(node, Token):
                terms = self._leaf(node)
            elif node.operator.symbol in ("**", "^"):
                terms = _power(done.pop(id(node.args[0])), node.args[1])
            else:
                # The parser reuses one token for every intercept, so each use gets its own copy.
                sides = [
                    dict(done[id(a)]) if isinstance(a, Token) else done.pop(id(a))
                    for a in node.args
                ]
                terms = self._apply(node.operator.symbol, sides)
            done[id(node)] = _within_limit(terms)
        return done[id(tree)]

    def offsets_in(self, tree: Any) -> list[Atom]:
        atoms = (self._atom(node) for node in _nodes(tree) if isinstance(node, Token))
        return [atom for atom in atoms if _is_offset(atom)]

    def _atom(self, token: Token) -> Atom:
        if token.token in self.unquoted.names:
            return Atom(self.unquoted.names[token.token])
        return Atom(self.unquoted.restore(token.token), token.kind is Token.Kind.PYTHON)

    def _leaf(self, token: Token) -> _Terms:
        if token.kind is Token.Kind.VALUE:
            # Any other value is refused where it is used, unless that is as an exponent.
            return {frozenset(): ()} if token.token == "1" else _literal(token.token)
        atom = self._atom(token)
        return {frozenset([atom]): (atom,)}

    def _apply(self, symbol: str, sides: list[_Terms]) -> _Terms:
        for side in sides:
            if _LITERAL in side:
                raise InputError(
                    f"a formula cannot have {side[_LITERAL][0].text} as a term. For arithmetic, "
                    "write I(...) around it; for a column of that name, use backquotes."
                )
        match symbol, sides:
            case ".", []:
                return {frozenset(term): term for term in self.others()}
            case "+", [only]:
                return only
            case "-", [_]:
                return {}
            case "+", [left, right]:
                left.update({key: term for key, term in right.items() if key not in left})
                return left
            case "-", [left, right]:
                return {key: term for key, term in left.items() if key not in right}
            case ":", [left, right]:
                return _products(left, right)
            case "*", [left, right]:
                return _union(left, right, _products(left, right))
            case ("/", [outer, inner]) | ("in", [inner, outer]):
                common = tuple(dict.fromkeys(atom for term in outer.values() for atom in term))
                return _union(outer, _products({frozenset(common): common}, inner))
        raise InputError(f"a formula cannot have the operator {symbol!r} in this place.")


_LITERAL = frozenset([Atom("", True)])


def _literal(text: str) -> _Terms:
    return {_LITERAL: (Atom(text),)}


def _nodes(tree: Any) -> list[Any]:
    """Each node before those below it."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    return nodes


def _union(*sets: _Terms) -> _Terms:
    merged: _Terms = {}
    for terms in sets:
        for key, term in terms.items():
            merged.setdefault(key, term)
    return merged


def _products(left: _Terms, right: _Terms) -> _Terms:
    products: _Terms = {}
    _within_limit(range(len(left) * len(right) // 100))  # most may be repeats, but each takes time
    for left_key, first in left.items():
        for right_key, second in right.items():
            if (key := left_key | right_key) not in products:
                products[key] = tuple(dict.fromkeys(first + second))
        _within_limit(products)
    return products


def _power(base: _Terms, exponent: Any) -> _Terms:
    if not isinstance(exponent, Token) or not re.fullmatch(r"[1-9]\d{0,8}", exponent.token):
        raise InputError(
            "** in a formula needs a whole number, and gives interactions up to that order. For a "
            "power of a column, write I(x**0.5)."
        )
    if len(base) == 1 and exponent.token != "1":
        name = ":".join(atom.spelling for atom in next(iter(base.values())))
        raise InputError(
            f"** in a formula gives interactions, so {name}**{exponent.token} would be {name} "
            f"alone. For the power, write I({name}**{exponent.token})."
        )
    terms = base
    for _ in range(min(int(exponent.token), len(base)) - 1):
        terms = _products(terms, base)
    return terms


def _within_limit(terms: Any) -> Any:
    if len(terms) > MOST_TERMS:
        raise InputError(
            f"the formula expands to more than {MOST_TERMS:,} terms, the limit. Use fewer or "
            "lower interactions."
        )
    return terms
