"""What the user should know about the random part of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.errors import BoundaryWarning, DataWarning, Note, RankWarning, listing
from glmfast.results.random_effects import GroupEffects, RandomEffects
from glmfast.solver.mixed.solve import MixedSolution
from glmfast.solver.rows import Rows

if TYPE_CHECKING:
    from glmfast.formulas.random_terms import RandomEncoding

# Below these: trials a group, for Laplace's approximation; groups, for the normal distribution.
_FEW_TRIALS, _FEW_GROUPS = 8, 12
# Counts bias it where a group has fewer events than the first, and its effect a wider spread.
_FEW_EVENTS, _WIDE = 2, 0.8
_NEARLY_DETERMINED = 0.95


def mixed_notes(found: MixedSolution, effects: RandomEffects, rows: Rows) -> list[Note]:
    notes: list[Note] = []
    if found.is_flat:
        text = (
            "The data do not determine every variance and correlation, so those estimates are one "
            "of many that fit alike. That happens where two groupings are the same, where a "
            "slope's variable does not vary within groups, and where a group has as many effects "
            "as rows. Drop a random term."
        )
        notes.append(Note(text, RankWarning))
    for encoding, own, estimates in zip(
        effects.encodings, effects.factors, found.factors, strict=True
    ):
        for block in encoding.blocks:
            if _is_singular(estimates.root[block, block]):
                notes.append(Note(_singular(encoding, own, block), BoundaryWarning))
        if own.covariance.any():
            notes += _size_notes(found, effects, encoding, own, rows)
    if found.shaped.family.name == "binomial" and effects.intraclass > _NEARLY_DETERMINED:
        text = (
            f"The groups all but determine the response: the intraclass correlation is "
            f"{effects.intraclass:.3f}. The variances and the coefficients may have no finite "
            "estimates, and no approximation of the likelihood is reliable here. See whether they "
            "settle as quadrature= grows, or compare within groups by gf.conditional_logit."
        )
        notes.append(Note(text, DataWarning))
    return notes


def _is_singular(root: Floats) -> bool:
    """Whatever the units of the effects."""
    sds = np.linalg.norm(root, axis=1, keepdims=True)
    return not sds.all() or np.linalg.matrix_rank(root / sds, tol=1e-12) < len(root)


def _singular(encoding: RandomEncoding, own: GroupEffects, block: slice) -> str:
    names, effects = encoding.names, np.arange(block.start, block.stop)
    if len(zeros := effects[own.sds[block] == 0]):
        kept = np.flatnonzero(own.sds > 0)
        simpler = " + ".join(
            _bracket(encoding, found)
            for other in encoding.blocks
            if len(found := kept[(kept >= other.start) & (kept < other.stop)])
        )
        remedy = f"keep only {simpler}" if simpler else f"leave out {_bracket(encoding, effects)}"
        return (
            f"The variance of {listing([repr(names[k]) for k in zeros])} between the levels of "
            f"{encoding.grouping.name!r} is zero: they differ no more than chance allows. The fit "
            f"is valid, and the same as without it. For a simpler model, {remedy}."
        )
    whole, correlations = _bracket(encoding, effects), np.triu(own.correlations[block, block], 1)
    cause = f"The covariance of {whole} is singular, as one effect follows from the others"
    for j, k in np.argwhere(np.abs(correlations) == 1)[:1]:
        pair = f"{names[effects[j]]!r} and {names[effects[k]]!r}"
        cause = f"The correlation of {pair} in {whole} is {correlations[j, k]:+.0f}"
    return (
        f"{cause}: the data cannot support so many effects. The fit is valid, but lies on the edge "
        f"of their range. For a simpler model, try {_bracket(encoding, effects, '||')} or "
        f"{_bracket(encoding, effects[:0])}."
    )


def _bracket(encoding: RandomEncoding, effects: Indices, bar: str = "|") -> str:
    """The random term that those effects come from; without any, an intercept."""
    layouts = [own.encoding.layout for own in encoding.brackets]
    by_effect = [
        ":".join(atom.spelling for atom in product) or "1"
        for layout in layouts
        for product, width in zip(layout.products, layout.widths.values(), strict=True)
        for _ in range(width)
    ]
    terms = list(dict.fromkeys(by_effect[k] for k in effects)) or ["1"]
    group = ":".join(expression.atom.spelling for expression in encoding.grouping.expressions)
    return f"({' + '.join(terms if '1' in terms else ['0', *terms])} {bar} {group})"


def _size_notes(
    found: MixedSolution,
    effects: RandomEffects,
    encoding: RandomEncoding,
    own: GroupEffects,
    rows: Rows,
) -> Iterator[Note]:
    family, name, count = found.shaped.family, encoding.grouping.name, own.n_seen
    if count < _FEW_GROUPS:
        yield Note(
            f"{name!r} has only {count} levels, so its variances are uncertain, and the z tests of "
            "terms that vary between its levels, or have a random slope, reject too often."
        )
    if not family._is_discrete or effects.n_nodes > 1:
        return
    if family.name == "binomial":
        size, unit = rows.totals.weight / count, "binary responses"
        is_sparse = size < _FEW_TRIALS * len(encoding.names)
    else:
        size, unit = rows.totals.weight * rows.totals.mean_response / count, "events"
        is_sparse = size < _FEW_EVENTS * len(encoding.names) and own.sds[0] > _WIDE
    if is_sparse:
        remedy = "Pass quadrature=15" if len(encoding.names) < 3 else "Pass quadrature=5"
        if len(effects.encodings) > 1 or found.smoothing is not None:
            remedy = "With this grouping alone and no smooths, quadrature=15 would show by how much"
        yield Note(
            f"A level of {name!r} has {size:.2g} {unit} on average. With so few, Laplace's "
            f"approximation biases the variances and the coefficients. {remedy}."
        )
