"""Linear hypotheses R·β = q, from matrices or from text such as ``"x1 = 2 * x2, x3 = 0"``."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.numbers import as_numbers, is_pandas
from glmfast.errors import InputError, did_you_mean


def read_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and q from text, a list of texts, a matrix R, or a pair (R, q)."""
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if (
        isinstance(hypothesis, list | tuple)
        and hypothesis
        and all(isinstance(h, str) for h in hypothesis)
    ):
        rows = np.array([row for text in hypothesis for row in _parse(text, names)])
        matrix, values = rows[:, :-1], -rows[:, -1] + 0.0
    else:
        matrix, values = _from_arrays(hypothesis, names)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise InputError("a hypothesis cannot hold NaN or infinity.")
    if not matrix.any(axis=1).all():
        row = int(np.argmin(matrix.any(axis=1)))
        raise InputError(f"row {row} of the hypothesis involves no coefficient.")
    return matrix, values


def _from_arrays(hypothesis: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    paired = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    given, wanted = hypothesis if paired else (hypothesis, 0.0)
    if is_pandas(given, "DataFrame") and sorted(map(str, given.columns)) == sorted(set(names)):
        given = given.rename(columns=str)[list(names)]
    matrix = np.atleast_2d(as_numbers(given, "hypothesis")).astype(np.float64)
    values = as_numbers(wanted, "hypothesis").astype(np.float64).ravel()
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise InputError(
            f"a hypothesis needs a column for each of the {len(names)} coefficients, but its "
            f"shape is {matrix.shape}."
        )
    if len(values) not in (1, len(matrix)):
        raise InputError(f"the hypothesis has {len(matrix)} rows but {len(values)} values.")
    return matrix, np.broadcast_to(values, len(matrix))


def _parse(text: str, names: Sequence[str]) -> list[Floats]:
    """A row of coefficients and a constant for each equation; the row times (β, 1) is 0."""
    # Coefficient names are not Python names, so each gives way to a placeholder, longest first.
    # One that reads as a number needs its backquotes.
    spellings = {f"`{name}`": k for k, name in enumerate(names)}
    spellings |= {name: k for k, name in enumerate(names) if re.search(r"[^\d.]", name)}
    choices = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    marked = re.sub(rf"(?<![\w.])({choices})(?![\w\[:])", lambda m: f"_b{spellings[m[0]]}_", text)
    try:
        tree = ast.parse(re.sub("=+", "==", marked).strip(), mode="eval").body
    except (SyntaxError, RecursionError) as error:
        raise _unreadable(text, marked, names) from error

    def linear(node: ast.expr) -> Floats:
        row = np.zeros(len(names) + 1)
        match node:
            case ast.Constant(int() | float() as number):
                row[-1] = number
                return row
            case ast.Name(placeholder) if (
                re.fullmatch(r"_b\d+_", placeholder) and placeholder not in text
            ):
                row[int(placeholder[2:-1])] = 1
                return row
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
                return linear(left) + linear(right) * (-1 if isinstance(sign, ast.Sub) else 1)
            case ast.BinOp(left, ast.Mult() | ast.Div() as operation, right):
                first, second = linear(left), linear(right)
                if isinstance(operation, ast.Mult) and not first[:-1].any():
                    return first[-1] * second
                if not second[:-1].any() and (second[-1] or isinstance(operation, ast.Mult)):
                    return (
                        first * second[-1]
                        if isinstance(operation, ast.Mult)
                        else first / second[-1]
                    )
        raise _unreadable(text, marked, names)

    rows = []
    for equation in tree.elts if isinstance(tree, ast.Tuple) else [tree]:
        if isinstance(equation, ast.Compare) and all(isinstance(op, ast.Eq) for op in equation.ops):
            sides = [linear(side) for side in (equation.left, *equation.comparators)]
            rows += [left - right for left, right in pairwise(sides)]
        else:
            rows.append(linear(equation))
    return rows


def _unreadable(text: str, marked: str, names: Sequence[str]) -> InputError:
    for word in re.findall(r"(?<![\w.])[^\W\d][^\s=,+*/-]*", re.sub(r"_b\d+_", " ", marked)):
        hint = did_you_mean(word, names)
        return InputError(
            f"the hypothesis {text!r} names {word!r}, which is no coefficient. {hint}"
        )
    return InputError(
        f"the hypothesis {text!r} is not made of linear equations, such as 'x1 = 2 * x2, x3 = 0'. "
        "For other functions, use gf.delta_method."
    )
