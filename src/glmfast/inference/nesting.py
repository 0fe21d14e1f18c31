"""Whether two fits are of the same rows, and whether one lies within the other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmfast._types import Codes, Floats
from glmfast.design.coded import RowLevels
from glmfast.design.renumbering import crossed
from glmfast.distributions.base import Nesting
from glmfast.errors import InputError
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts
from glmfast.results.training import Training
from glmfast.solver.absorbing.levels import Levels
from glmfast.solver.absorbing.within import Within
from glmfast.solver.cholesky import factorize, shifted
from glmfast.solver.rank import find_rank
from glmfast.solver.rows import Rows


def require_same_rows(first: Parts, other: Parts, position: int) -> None:
    before, after = _training(first), _training(other)
    one, two = before.scanned[0], after.scanned[0]
    if len(one) != len(two):
        cause = f"it has {len(two):,} rows against {len(one):,}"
    elif not (before.in_memory and after.in_memory):
        if _equal(np.array(one.totals), np.array(two.totals)):
            return
        cause = "the sums of the responses or the weights differ"
    elif not _equal(_observed(first), _observed(other)):
        if (names := (first.facts.response_name, other.facts.response_name))[0] != names[1]:
            raise InputError(
                f"fit {position} and fit 1 cannot be compared, as the responses differ: they are "
                f"{names[1]!r} and {names[0]!r}."
            )
        cause = "the responses differ"
    elif not _equal(before.rows.prior_weights, after.rows.prior_weights):
        raise InputError(
            f"fit {position} and fit 1 cannot be compared, as the weights differ. Give both the "
            "same."
        )
    elif before.labels.n_given == after.labels.n_given and np.any(
        before.labels.dropped() != after.labels.dropped()
    ):
        cause = "other rows were dropped"
    elif not _have_same_conditions(before, after):
        raise InputError(
            f"fit {position} and fit 1 have different groups, so their QICs cannot be compared."
            if first.facts.correlation
            else f"fit {position} and fit 1 are not conditional on the same strata, so their "
            "likelihoods cannot be compared."
        )
    else:
        _require_like_weights(first, other, before.rows)
        return
    raise InputError(
        f"fit {position} is on different rows from fit 1: {cause}. Drop the rows that have a "
        "missing value in any model's columns, and fit all models to the rest."
    )


def _have_same_conditions(first: Training, second: Training) -> bool:
    if first.groups is not None and second.groups is not None:
        return are_same_groups(first.groups, second.groups)
    if first.conditions is None or second.conditions is None:
        return first.conditions is second.conditions
    return are_same_groups(first.conditions + 1, second.conditions + 1)


def are_same_groups(one: Codes, other: Codes) -> bool:
    pairs = crossed(one, other, int(other.max()) + 1)[1:]
    return all(len(np.unique(own)) == len(own) for own in pairs)


def _require_like_weights(first: Parts, other: Parts, rows: Rows) -> None:
    if first.distribution.is_discrete or other.distribution.is_discrete:
        return
    is_weighted = np.any((rows.variance_weights != 1) & (rows.prior_weights > 0))
    if is_weighted and first.has(Trait.FAMILY) != other.has(Trait.FAMILY):
        raise InputError(
            "var_weights are precisions in a GLM, and multiply the log-likelihood in the other "
            "model, so the two likelihoods cannot be compared. Use freq_weights, or no weights."
        )


def nesting(smaller: Parts, larger: Parts) -> Nesting | None:
    """None unless the larger model can give the smaller one's distribution, if only in a limit."""
    if (found := larger.distribution.nesting(smaller.distribution)) is None:
        return None
    inner, outer = _training(smaller), _training(larger)
    if inner.in_memory and outer.in_memory:
        pairs = zip(outer.by_formula, inner.by_formula, strict=False)
        factors = _level_factors(outer), _level_factors(inner)
        return found if all(_spans(*pair, *factors) for pair in pairs) else None
    # Two streams cannot be read side by side, so their formulas must tell.
    if not (inner.specifications and outer.specifications):
        return None
    (one,), (two,) = inner.specifications, outer.specifications
    alike = (one.vectors, one.formula.offsets) == (two.vectors, two.formula.offsets)
    within = set(map(frozenset, one.formula.terms)) <= set(map(frozenset, two.formula.terms))
    within &= not one.formula.absorbed
    return found if alike and within else None


def _level_factors(training: Training) -> Sequence[RowLevels]:
    """Those whose levels have free effects."""
    if (strata := training.conditions) is not None:
        return [RowLevels(strata + 1, int(strata.max()) + 2)]
    return training.inputs[0].groupings


def _spans(
    larger: Rows, smaller: Rows, outer: Sequence[RowLevels], inner: Sequence[RowLevels]
) -> bool:
    """Whether a mixture of the smaller design's columns, and its offset, are in the larger one."""
    weights = larger.prior_weights
    norms = np.sqrt(smaller.design.weighted_squares(weights))
    mixture = (generator := np.random.default_rng(0)).uniform(1, 2, len(norms))
    rest = smaller.design.times(np.divide(mixture, norms, np.zeros(len(norms)), where=norms > 0))
    shift = sum(sign * r.offset for sign, r in ((1, smaller), (-1, larger)) if r.offset is not None)
    rest += shift / np.sqrt(weights.sum())
    for own in inner:
        rest += generator.uniform(1, 2, own.n_levels)[own.codes] / np.sqrt(weights.sum())
    if outer:
        levels, order = Levels.sorted(outer, larger.design.n_threads)
        within = Within.of(larger.design.with_columns(rest).take(order), levels, weights[order])
        return larger.n_columns not in within.kept
    design = find_rank(Rows(larger.design, rest, larger.weights))[0].apply(larger.design)
    factor = shifted(factorize, design.gram(weights))
    for _ in range(3):  # each round removes what rounding left of the last
        rest -= design.times(factor.solve(design.transposed_times(weights * rest))[0])
    return bool(np.sum(weights * rest**2) < 1e-20 * max(len(norms), 1))


def _training(parts: Parts) -> Training:
    """The caller has made sure that it is there, and unchanged."""
    assert parts.training is not None
    return parts.training.as_given


def _observed(parts: Parts) -> Floats:
    """The response, with classes by their order of appearance so that any coding of them agrees."""
    training = _training(parts)
    values = training.rows.response
    if (events := training.rows.events) is not None:
        return np.where(events, values, -values)
    if not parts.distribution.is_categorical:
        return values
    if not parts.has(Trait.FAMILY):
        values = training.inputs[0].response.values
    if values.ndim == 2 or np.any(values % 1):
        return values
    _, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    return values if len(firsts) == 2 and values.max() == 1 else firsts[codes].astype(np.float64)


def _equal(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-12, atol=0))
