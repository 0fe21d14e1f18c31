"""Learns centres, scales and the ends of splines from one part of the data after another."""

from __future__ import annotations

import ast
import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any

import numpy as np

from glmfast._types import Mask
from glmfast.design.columns import Column
from glmfast.errors import InputError
from glmfast.formulas import smooths
from glmfast.formulas.expressions import Expression
from glmfast.formulas.smooth_learning import DistinctValues, SmoothRequest, UnfitSmooth
from glmfast.formulas.vocabulary import KNOWN, is_stateful

_SCALINGS, _SPLINES = ("center", "scale", "standardize"), ("bs", "cc", "cr", "cs")


@dataclass(frozen=True)
class Moments:
    """What one call of a transform has seen. `options` are its further arguments, by name."""

    transform: str
    options: Mapping[str, Any]
    count: int
    mean: float
    squares: float  # about the mean
    low: float
    high: float

    def plus(self, other: Moments) -> Moments:
        count, shift = self.count + other.count, other.mean - self.mean
        return replace(
            self,
            count=count,
            mean=self.mean + shift * other.count / count,
            squares=self.squares + other.squares + shift**2 * self.count * other.count / count,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
        )

    def state(self) -> dict[str, Any]:
        """What the transform would have learnt from all values at once."""
        options = self.options
        if self.transform not in _SCALINGS:
            state: dict[str, Any] = {}
            KNOWN[self.transform](np.array([self.low, self.high]), **options, _state=state)
            return state | {"learnt": True}
        centre = options.get("center", True)
        scale = options.get("scale", options.get("rescale", False))
        centre = self.mean if centre is True else None if centre is False else centre
        squares = self.squares + self.count * (self.mean - (centre or 0)) ** 2
        ddof = options.get("ddof", 1)
        if isinstance(scale, bool):
            scale = math.sqrt(squares / max(self.count - ddof, 1)) if scale else None
        return {"ddof": ddof, "center": centre, "scale": scale}


def is_learnt(expression: Expression) -> bool:
    return all(_has_learnt(expression, call) for call in expression.stateful_calls)


def _has_learnt(expression: Expression, call: int) -> bool:
    state = expression.states.get(call, {})
    return smooths.is_learnt(state) if call == 0 and expression.smooth_calls else bool(state)


def learn_smooth(expression: Expression, columns: Mapping[str, Column], counted: Mask) -> None:
    """From some rows alone. Any fault in its arguments is left to the evaluation, which names
    it."""
    requests = []

    def note(name: str, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> None:
        requests.append((smooths.request_of(name, *arguments, **keywords), _state))

    noting = {name: wraps(KNOWN[name])(partial(note, name)) for name in smooths.SMOOTHS}
    with suppress(Exception), expression.turn(columns):
        replace(expression, own={**noting, **expression.own}).run(columns, {})
    for request, state in requests:
        try:
            if smooths.first_not_finite(request) is None:
                smooths.learn(request.of_rows(counted), state)
        except UnfitSmooth as error:
            raise InputError(f"in the rows with a weight, {expression.text!r} {error}") from None


def observe(
    expression: Expression, columns: Mapping[str, Column], counted: Mask | None = None
) -> dict[int, Any]:
    """The moments of each call that has not learnt yet, but whose inner calls have. A smooth sees
    only the `counted` rows."""
    if any(map(is_stateful, expression.own.values())):
        raise _not_exact(expression, "Give your transform its parameters, or add it as a column.")
    seen: dict[int, Any] = {}
    trial = {call: dict(expression.states.get(call, {})) for call in expression.stateful_calls}
    places = {id(state): call for call, state in trial.items()}

    def watching(name: str) -> Any:
        @wraps(KNOWN[name])
        def watch(data: Any, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> Any:
            call = places[id(_state)]
            ready = all(expression.states.get(inner) for inner in expression.stateful_calls[call])
            if ready and name in smooths.SMOOTHS:
                request = smooths.request_of(name, data, *arguments, **keywords)
                if counted is None or counted.any():
                    seen[call] = _of_smooth(request, counted, _state)
            elif ready and not expression.states.get(call):
                given = inspect.signature(KNOWN[name]).bind(data, *arguments, **keywords)
                given.apply_defaults()
                options = dict(
                    [item for item in given.arguments.items() if item[0] != "_state"][1:]
                )
                seen[call] = _moments(expression, name, options, data)
            if call == 0 and isinstance(expression.code.tree.body, ast.Call):
                return None  # nothing reads the outermost result
            try:
                return KNOWN[name](data, *arguments, _state=_state, **keywords)
            except ValueError:  # such as a knot beyond the range of this part
                return np.zeros(len(data))

        return watch

    watchers = {name: watching(name) for name in (*_SCALINGS, *_SPLINES, "poly", *smooths.SMOOTHS)}
    with expression.turn(columns):
        replace(expression, own={**watchers, **expression.own}, states=trial).run(columns, {})
    return seen


def _of_smooth(request: SmoothRequest, counted: Mask | None, state: dict[str, Any]) -> Any:
    if smooths.first_not_finite(request) is not None:
        raise ValueError("its argument is missing or infinite")
    found = smooths.summary(request if counted is None else request.of_rows(counted), state)
    return found.thinned() if isinstance(found, DistinctValues) else found


def _moments(expression: Expression, name: str, options: dict[str, Any], data: Any) -> Moments:
    if name == "poly" and not options["raw"]:
        raise _not_exact(expression, "Write poly(scale(x), degree, raw=True), which fits the same.")
    if name in _SPLINES:
        inner_knots = (
            (options["df"] or 0) - options.get("degree", 0) - options.get("include_intercept", 0)
        )
        if inner_knots > 0:
            raise _not_exact(expression, "Give knots=[...] in place of df, which needs quantiles.")
        if isinstance(options.get("constraints"), str):
            raise _not_exact(expression, "Leave out the constraints, and with them the intercept.")
    if isinstance(data, dict) or np.ndim(data) != 1:
        raise _not_exact(expression, "Transform one column at a time.")
    values = np.asarray(data, np.float64)
    if not np.isfinite(values).all():
        raise ValueError("its argument is missing or infinite")
    mean = float(values.mean())
    squares = float(np.sum((values - mean) ** 2))
    return Moments(name, options, len(values), mean, squares, values.min(), values.max())


def _not_exact(expression: Expression, remedy: str) -> InputError:
    return InputError(f"{expression.text!r} cannot be learnt exactly a part at a time. {remedy}")
