"""Checks that a saved transform has all that it learnt. Else it would learn anew, in silence."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from glmfast.formulas import sizes
from glmfast.formulas.code import calls_in
from glmfast.formulas.expressions import Expression
from glmfast.formulas.smooth_learning import MOST_COEFFICIENTS, MOST_KNOTS
from glmfast.formulas.smooths import Smooth
from glmfast.formulas.vocabulary import KNOWN, constant_of
from glmfast.records.checks import Damage, require

_State = dict[Any, Any]
_Options = dict[str, Any]  # of a call, with None for one that is no constant


def check_states(expression: Expression) -> None:
    states, cause = expression.states, f"what {expression.text!r} has learnt is incomplete"
    require(type(states) is dict and states.keys() == expression.stateful_calls.keys(), cause)
    for position, state in states.items():
        call = calls_in(expression.code.tree)[position]
        function = expression.function_of(call)
        require(type(state) is dict, cause)
        for name in (name for name in _CHECKS if function is KNOWN[name]):
            options = _options(name, call, expression)
            for part in _by_column(state):
                try:
                    sizes.check_size(name, 1, options | {"_state": part})
                except sizes.TooLarge as error:
                    reason = str(error).partition(". ")[0]
                    raise Damage(f"{expression.text!r} is too large: {reason}") from None
                require(_CHECKS[name](part, options), cause)


def _options(name: str, call: ast.Call, expression: Expression) -> _Options:
    given = sizes.by_name(name, call.args) | {str(word.arg): word.value for word in call.keywords}
    return {option: constant_of(node, expression.own) for option, node in given.items()}


def _by_column(state: _State) -> list[_State]:
    """A transform of a spline's columns has a state for each."""
    nested = state and "alpha" not in state and all(type(part) is dict for part in state.values())
    return list(state.values()) if nested else [state]


def _is_finite(value: Any, most_dimensions: int = 0) -> bool:
    numbers = np.asarray(value)
    is_numeric = numbers.dtype.kind in "iuf" and numbers.size > 0
    return is_numeric and numbers.ndim <= most_dimensions and bool(np.isfinite(numbers).all())


def _centering(state: _State, options: _Options) -> bool:
    return "ddof" in state and _is_finite(state.get("center"), 1) and state.get("scale", 1) is None


def _scaling(state: _State, options: _Options) -> bool:
    def is_whole(key: str) -> bool:
        option = options.get(key, options.get(f"re{key}", True))  # standardize has `rescale`
        switched_off = key in state and state[key] is None and option is not True
        return switched_off or _is_finite(state.get(key), 1)

    return "ddof" in state and is_whole("center") and is_whole("scale")


def _polynomial(state: _State, options: _Options) -> bool:
    if options.get("raw", False) is not False and "alpha" not in state:
        return True
    alpha, norms = state.get("alpha"), state.get("norms2")
    return (
        type(alpha) is dict
        and type(norms) is dict
        and options.get("degree", 1) in (len(alpha), None)
        and alpha.keys() == set(range(len(alpha)))
        and norms.keys() == set(range(len(alpha) + 1))
        and all(map(_is_finite, [*alpha.values(), *norms.values()]))
    )


def _spline(state: _State, options: _Options) -> bool:
    knots, ends = state.get("knots"), [state.get("lower_bound"), state.get("upper_bound")]
    return (
        type(knots) is list
        and all(map(_is_finite, [*ends, *knots]))
        and [*knots[:1], *knots[-1:]] == ends
    )


def _cubic_spline(cyclic: bool) -> Callable[[_State, _Options], bool]:
    def is_whole(state: _State, options: _Options) -> bool:
        if not _spline(state, options) or state.get("cyclic") != options.get("cyclic", cyclic):
            return False
        constraints = state.get("constraints", "")
        is_rising = bool(np.all(np.diff(state["knots"]) > 0))
        return is_rising and (constraints is None or _is_finite(constraints, 2))

    return is_whole


def _smooth(state: _State, options: _Options) -> bool:
    margins, curves, levels = state["margins"], state["curves"], state["levels"]
    if not (
        len(margins) in (1, 2)
        and all(_is_finite(own, 1) and 1 < len(own) <= MOST_KNOTS for own in margins)
    ):
        return False
    if not all(np.all(np.diff(own) > 0) for own in margins) or set(state["kinds"]) - {
        "cr",
        "ps",
        "cc",
    }:
        return False
    smooth = Smooth(state)
    sizes_of = list(map(len, smooth.bases))
    width = math.prod(sizes_of)
    return (
        all(
            _is_finite(own, 2)
            for own in (*curves, state["means"], state["roughness"], smooth.density)
        )
        and [np.shape(own) for own in curves] == [(size, size) for size in sizes_of]
        and (np.shape(state["means"]), np.shape(state["roughness"]))
        == ((width,), (len(margins), width))
        and (levels is None or len(set(levels)) == len(levels) > 0)
        and width * len(levels or [None]) <= MOST_COEFFICIENTS
        and type(state["is_centred"]) is bool
        and state["shape"] in (None, "increasing", "decreasing")
        and (
            state["penalty"] is None
            or (_is_finite(state["penalty"], 1) and np.shape(state["penalty"]) == (len(margins),))
        )
    )


_CHECKS = {
    "s": _smooth,
    "te": _smooth,
    "center": _centering,
    "scale": _scaling,
    "standardize": _scaling,
    "poly": _polynomial,
    "bs": _spline,
    "cr": _cubic_spline(cyclic=False),
    "cc": _cubic_spline(cyclic=True),
}
