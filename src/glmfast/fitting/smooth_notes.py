"""What the user should know about the smooths of a fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.errors import InputError, Note, SeparationWarning, listing
from glmfast.families import Family
from glmfast.results.estimates import Estimates
from glmfast.results.smooth_terms import SmoothCurve
from glmfast.solver.cholesky import inverse_of_indefinite
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows
from glmfast.solver.separation import open_edges
from glmfast.solver.smoothing.solve import RestrainedSolution
from glmfast.solver.solve import Solution
from glmfast.solver.stream import AnyRows

# An error of a logarithm or a logit beyond this says that the data do not hold the curve at all.
_UNHELD = 25.0


def without_shared_lines(
    solution: Solution, curves: Sequence[SmoothCurve], names: Sequence[str]
) -> tuple[Solution, list[Note]]:
    """For its notes. That a smooth's straight part repeats another term, as in s(x) + te(x, z), is
    no fault, and holds for any new row too."""
    aliased, is_shared, notes = solution.aliased, np.zeros(len(solution.aliased), bool), []
    for curve in curves:
        own = np.isin(aliased.columns, curve.columns)
        sources = np.setdiff1d(
            np.flatnonzero(aliased.directions[:, own].any(axis=1)), curve.columns
        )
        others = [names[k] for k in sources if names[k] != "Intercept"]
        if others:
            is_shared |= own
            notes.append(
                Note(
                    f"{curve.name!r} shares a straight line with "
                    f"{listing([repr(name) for name in others])}, so its edf and its test leave "
                    "that out."
                )
            )
    return replace(
        solution, aliased=NullSpace(aliased.columns[~is_shared], aliased.directions[:, ~is_shared])
    ), notes


def refuse_idle_bounds(
    found: RestrainedSolution, curves: Sequence[SmoothCurve], names: Sequence[Any]
) -> None:
    """A smooth would take back what a bound keeps from a column that it shares a line with."""
    is_bounded = np.isfinite(found.restraints.lower) | np.isfinite(found.restraints.upper)
    for direction in () if found.free is None else found.free.aliased.directions.T != 0:
        sharing = [curve.name for curve in curves if direction[curve.columns].any()]
        if sharing and (direction & is_bounded).any():
            name = names[int(np.argmax(direction & is_bounded))]
            raise InputError(
                f"the bounds of {name!r} would restrict nothing, as {sharing[0]!r} holds the same "
                "straight line. Leave out that term, and give the smooth a shape=."
            )


def _has_rows_at_edge(found: RestrainedSolution, rows: AnyRows) -> bool:
    """Without any, a wide band only says that the data have a gap."""
    shaped, mean = found.shaped, rows.totals.mean_response
    least = rows.reduce(partial(_least_gap, shaped.family, shaped.solution.coefficients), min)
    return bool(least < 1e-5 * min(abs(mean - edge) for edge in open_edges(shaped.family)))


def _least_gap(family: Family, coefficients: Floats, rows: Rows) -> float:
    means = family.link.inverse(rows.linear_predictor(coefficients))[rows.prior_weights > 0]
    return min(float(np.abs(means - edge).min(initial=np.inf)) for edge in open_edges(family))


def curve_notes(
    curves: Sequence[SmoothCurve], found: RestrainedSolution, estimates: Estimates, rows: AnyRows
) -> Iterator[Note]:
    solution, family = found.shaped.solution, found.shaped.family
    covariance = estimates.covariance.matrix()
    for curve in curves:
        columns = curve.columns[is_regular := estimates.is_regular[curve.columns]]
        own, smooth = covariance[np.ix_(columns, columns)], curve.smooth
        is_shaped = len(smooth.constraints) and len(columns)
        if found.free is not None and is_shaped and not solution.on_boundary:
            change = (solution.coefficients - found.free.coefficients)[columns]
            if (
                scipy.special.chdtrc(len(columns), change @ inverse_of_indefinite(own) @ change)
                < 1e-3
            ):
                text = (
                    f"The data go against the shape of {curve.name!r} by more than chance allows, "
                    "so it is held flat where the free curve turns. Compare the fit without shape=."
                )
                yield Note(text, doubtful=True)
        if estimates.is_separated[curve.columns].any():
            yield Note(
                f"The separated columns of {curve.name!r} are those without a penalty, and its "
                "test leaves them out. If a few far rows are the cause, remove them or transform "
                "the variable."
            )
        elif open_edges(family) and not family._link_power:
            heights = smooth.at(*(basis.knots for basis in smooth.bases))[:, is_regular]
            variances = np.einsum("ij,ij->i", heights @ own, heights)
            # A surface has corners without data, and a number for `by` changes the unit.
            spread = variances.max() if len(smooth.bases) == 1 else np.median(variances)
            if smooth.is_centred and spread > _UNHELD**2 and _has_rows_at_edge(found, rows):
                text = (
                    f"Separation by a curve: {curve.name!r} runs off toward infinity where the "
                    "response never varies. Its height there, its test and the intercept mean "
                    "little. Use a smaller k or a fixed penalty=, or leave out that range."
                )
                yield Note(text, SeparationWarning)
