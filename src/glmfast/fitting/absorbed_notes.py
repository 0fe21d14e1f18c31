"""What the user should know about absorbed factors, as sentences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.errors import MOST_LISTED, DataWarning, Note, RankWarning, SeparationWarning, listing
from glmfast.fitting.notes import aliasing_note
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.solve import Absorbed
from glmfast.solver.absorbing.within import absorbing_factors
from glmfast.solver.rank import NullSpace
from glmfast.solver.rows import Rows

# With T observations for each effect, a binary model's coefficients are about 1 / T too large.
_FEW_TRIALS, _SOME_TRIALS = 12, 40


def absorbed_notes(
    absorbed: Absorbed, given: Rows, encoding: Any, n_kept: int, is_rank_exact: bool
) -> list[Note]:
    solution, notes = absorbed.shaped.solution, []
    names = [str(name) for name in encoding.column_names]
    factors = [grouping.name for grouping in encoding.groupings]
    if len(solution.aliased):
        rows, levels = given.take(absorbed.whole_order), absorbed.levels
        notes.append(aliased_by_levels(solution.aliased, rows, levels, names, factors))
    if n_left_out := len(given) - n_kept:
        notes.append(_left_out(absorbed, n_left_out, len(given), factors))
    if running := np.flatnonzero(solution.separated.directions.any(axis=1)).tolist():
        text = (
            "Separation: without the rows that are left out, there is no finite estimate for "
            f"{listing([repr(names[k]) for k in running])}. Their values serve only for "
            "prediction, and have no standard errors or Wald tests. Merge or remove those levels "
            "or columns."
        )
        notes.append(Note(text, SeparationWarning))
    if not is_rank_exact:
        text = (
            "The degrees of freedom allow for what any two absorbed factors share. Were there "
            "further dependencies among three or more, they would be a little too few."
        )
        notes.append(Note(text))
    return notes + _bias_notes(absorbed) + _runaway_notes(absorbed)


def aliased_by_levels(
    aliased: NullSpace, rows: Rows, levels: Levels, names: Sequence[str], factors: Sequence[str]
) -> Note:
    """The rows are in the order of the levels. `factors` has their names as they were given."""

    def absorbers(direction: Floats) -> list[str]:
        values, sizes = (
            rows.design.times(direction),
            rows.design.weighted_squares(rows.prior_weights),
        )
        if np.sum(rows.prior_weights * values**2) <= 1e-20 * (sizes @ direction**2):
            return []
        places = sorted(levels.given_places[k] for k in absorbing_factors(levels, values))
        return [factors[place] for place in places]

    found = [absorbers(direction) for direction in aliased.directions.T[:MOST_LISTED]]
    return Note(aliasing_note(aliased, names, found), RankWarning)


def _left_out(absorbed: Absorbed, count: int, n_given: int, factors: Sequence[str]) -> Note:
    levels, causes = absorbed.levels, []
    edges = levels.as_given(np.broadcast_to(absorbed.edges, levels.n_levels))
    pairs = zip(map(np.count_nonzero, edges), factors, strict=True)
    if lone := [f"{n:,} {'level' if n == 1 else 'levels'} of {name!r}" for n, name in pairs if n]:
        ends = "zeros or only ones" if absorbed.shaped.family._means[1] == 1 else "zeros"
        causes.append(f"there are only {ends} in {listing(lone)}")
    if hidden := absorbed.shaped.solution.n_separated_rows:
        causes.append(
            f"{hidden:,} {'is' if hidden == 1 else 'are'} fitted exactly by several effects or "
            "columns together"
        )
    return Note(
        f"{count:,} of {n_given:,} rows {'is' if count == 1 else 'are'} separated, and left out: "
        f"{', and '.join(causes)}."
    )


def _bias_notes(absorbed: Absorbed) -> list[Note]:
    rows, shaped = absorbed.rows, absorbed.shaped
    size, rank = rows.totals.n_observations, shaped.solution.absorbed_rank
    if shaped.family._variance.means == (0, 1) and len(absorbed.within.kept):
        if rows.trials is not None or np.any(rows.response % 1):
            size = max(size, rows.totals.weight)
        if rank > 1 and size < _SOME_TRIALS * rank:
            text = (
                f"There are only {size / rank:.3g} observations for each absorbed effect. In a "
                "binary model that biases the coefficients away from zero, by about a factor of "
                "two with 2, and by a tenth with 10, however many levels there are. "
                "gf.conditional_logit has no such bias."
            )
            return [Note(text, DataWarning if size < _FEW_TRIALS * rank else None, doubtful=True)]
    if shaped.steps and size < _SOME_TRIALS * rank:
        text = (
            f"With only {size / rank:.3g} observations for each absorbed effect, the effects take "
            f"up some of the spread, so the estimate of {shaped.family._shape_name} is biased, and "
            "model-based errors with it. Use cov_type='cluster'."
        )
        return [Note(text, doubtful=True)]
    return []


def _runaway_notes(absorbed: Absorbed) -> list[Note]:
    """Where large means cost the deviance little, one row of a level can push another far out."""
    rows, family = absorbed.rows, absorbed.shaped.family
    eta, largest = rows.offset_or_zeros, max(rows.response.max(), -rows.response.min())
    with np.errstate(all="ignore"):
        reached = np.abs(family.link.inverse(np.array([eta.min(), eta.max()]))).max()
    if not reached > 100 * largest:
        return []
    text = (
        f"The largest fitted mean is {reached:.3g}, and the largest response only {largest:.3g}, "
        "so totals and marginal effects are far off. Transform the variables that have far rows, "
        "or use family='quasipoisson', which keeps each level's total."
    )
    return [Note(text, DataWarning)]
