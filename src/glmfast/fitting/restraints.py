"""From a formula's smooths and the option `bounds` to what restrains the coefficients, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.errors import InputError, known_name
from glmfast.results.estimates import Estimates
from glmfast.results.smooth_terms import CurveEstimates, SmoothCurve, curves_of, wald_test
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.smoothing.penalty import Restraints, Roughness
from glmfast.solver.solve import Solution

Bounds = Mapping[str, tuple[float, float]]  # by coefficient
MOST_COEFFICIENTS = 3000  # of a model with smooths, each of whose rounds inverts many matrices


def read_bounds(given: Any, encoding: Any) -> Bounds:
    """A term's name stands for all its coefficients, unless one has its own entry."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(
            f"bounds must be a dict such as {{'age': (0, None)}}, not a {type(given).__name__}."
        )
    names = [str(name) for name in encoding.column_names]
    terms = {str(term.name): [names[k] for k in term.columns] for term in encoding.terms}
    singles = {name: [name] for name in names}
    terms, singles = (_by_variables(own, encoding) | own for own in (terms, singles))
    known, named = terms | singles, dict[tuple[Any, ...], Any]()
    in_smooths = {names[k] for curve in curves_of(encoding) for k in curve.columns}
    found: dict[str, tuple[float, float]] = {}
    for key in sorted(given, key=lambda key: str(key) in singles):
        columns = known[known_name("coefficient or term", str(key), known)]
        if (other := named.setdefault((str(key) in singles, *columns), key)) != key:
            raise InputError(f"bounds has {other!r} and {key!r}, which are the same. Keep one.")
        if in_smooths.intersection(columns):
            raise InputError(
                f"bounds cannot limit the smooth {key!r}. Give it shape='increasing' or "
                "'decreasing'."
            )
        found |= dict.fromkeys(columns, _pair(key, given[key]))
    return found


def _by_variables(known: Mapping[str, list[str]], encoding: Any) -> dict[str, list[str]]:
    """The short names that reports have, such as plan[T.2] for lump(plan, 0.1)[T.2]."""
    factors = [own.expression for own in getattr(encoding, "predictors", ()) if own.levels]
    variables = [own.variable for own in factors]
    return {
        own.variable + name.removeprefix(own.text): columns
        for own in factors
        if variables.count(own.variable) == 1
        for name, columns in known.items()
        if name == own.text or name.startswith(f"{own.text}[")
    }


def _pair(key: Any, given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(
        end is None or (isinstance(end, Real) and not math.isnan(end)) for end in ends
    ):
        raise InputError(
            f"the bounds of {key!r} must be a pair such as (0, 1) or (0, None), not {given!r}."
        )
    low, high = (
        side * math.inf if end is None else float(end)
        for end, side in zip(ends, (-1, 1), strict=True)
    )
    if low > high or low == math.inf or high == -math.inf:
        raise InputError(
            f"the bounds of {key!r} cross: no number is at least {low:g} and at most {high:g}."
        )
    return low, high


def restraints_of(encoding: Any, bounds: Bounds) -> Restraints:
    names, curves = encoding.column_names, curves_of(encoding)
    if curves and len(names) > MOST_COEFFICIENTS:
        raise InputError(
            f"the model has {len(names):,} coefficients, and the limit with smooths is "
            f"{MOST_COEFFICIENTS:,}. Use a smaller k, or write a large factor as (1 | g)."
        )
    free, shapes, fixed = (
        [np.empty((0, len(names)))],
        [np.empty((0, len(names)))],
        np.zeros(len(names)),
    )

    def placed(rows: Floats, curve: SmoothCurve) -> Floats:
        whole = np.zeros((len(rows), len(names)))
        whole[:, curve.columns] = rows
        return whole

    for curve in curves:
        roughness = curve.smooth.roughness
        shapes.append(placed(curve.smooth.constraints, curve))
        if (given := curve.smooth.penalties) is None:
            free.append(placed(roughness[roughness.any(axis=1)], curve))
        else:
            fixed[curve.columns] = given @ roughness
    ends = np.reshape([bounds.get(str(name), (-np.inf, np.inf)) for name in names], (-1, 2))
    return Restraints(
        Roughness(np.vstack(free), fixed), np.vstack(shapes), *ends.T.astype(np.float64)
    )


def curve_estimates(
    curves: Sequence[SmoothCurve],
    solution: Solution,
    penalty: Floats,
    weights: Floats,
    estimates: Estimates,
    df_scale: float | None,
) -> tuple[CurveEstimates, ...]:
    """`solution` has the inverse of the information with the `penalty`, which the estimated λ,
    `weights`, are in."""
    if not curves:
        return ()
    basis, inverse, found, left = solution.basis, solution.inverse_information, [], iter(weights)
    lost = np.zeros(len(penalty)) if solution.lost_df is None else solution.lost_df
    # A smooth is biased toward a line, so its test counts the trace of 2F − F², not of F.
    test_df = np.zeros(len(penalty))
    test_df[basis.kept] = 1 - penalty[basis.kept] * np.einsum(
        "ij,j", inverse**2, penalty[basis.kept]
    )
    information, covariance = inverse_of_indefinite(inverse), estimates.covariance.matrix()
    for curve in curves:
        columns = curve.columns[estimates.is_regular[curve.columns]]
        units = np.zeros((len(columns), len(penalty)))
        units[np.arange(len(columns)), columns] = 1
        working = np.reshape([basis.from_model(unit) for unit in units], (len(columns), basis.rank))
        own = working @ information @ working.T - np.diag(penalty[columns])
        test = wald_test(
            solution.coefficients[columns],
            covariance[np.ix_(columns, columns)],
            own,
            test_df[columns].sum(),
            df_scale,
        )
        if solution.on_boundary:  # a mean on the edge seems to be known exactly
            test = (test[0], math.nan, math.nan)
        given = curve.smooth.penalties or [
            next(left) if row.any() else math.nan for row in curve.smooth.roughness
        ]
        edf = max(
            float(np.sum(1 - lost[curve.columns], where=~estimates.is_aliased[curve.columns])), 0.0
        )
        found.append(CurveEstimates(edf, *test, tuple(map(float, given))))
    return tuple(found)
