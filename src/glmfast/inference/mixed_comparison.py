"""The likelihoods and tests of fits among which some have random effects."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from glmfast import options
from glmfast._types import Codes, Floats
from glmfast.distributions.base import Nesting
from glmfast.errors import DataWarning, InputError, warn
from glmfast.inference.nesting import are_same_groups, nesting
from glmfast.inference.significance import UNTESTED, boundary_row, warn_if_robust
from glmfast.results.abilities import Trait
from glmfast.results.parts import Parts

# The estimates of two fits are within this of their peaks' log-likelihoods.
_ROUNDING = 1e-7


def compared(
    models: Sequence[Parts], test: str | None
) -> tuple[Floats, list[int], list[tuple[float, ...]]]:
    """Each fit's log-likelihood and number of parameters, and the test of each after the first."""
    options.one_of("with random effects, test", test or "lr", ("lr",))
    if any(parts.smooths and parts.random is None for parts in models):
        raise InputError(
            "a mixed model's likelihood is marginal to its curves, and an additive model's is not, "
            "so the two cannot be compared. gf.variance_components has an interval for the "
            "variance."
        )
    mixed = [parts.random for parts in models if parts.random is not None]
    if is_restricted := any(own.is_restricted for own in mixed):
        _require_same_fixed_terms(models)
    if len({own.n_nodes for own in mixed}) > 1:
        warn(
            "These fits differ in quadrature=, so their likelihoods differ by the errors of their "
            "approximations too. Fit all with the same.",
            DataWarning,
        )
    likelihoods = np.array([_likelihood(parts, is_restricted) for parts in models])
    counts = list(map(_size, models))
    tests: list[tuple[float, ...]] = []
    for pair in pairwise(range(len(models))):
        small, large = sorted(pair, key=lambda k: counts[k])
        edges, df = _edges(models[small], models[large]), counts[large] - counts[small]
        if edges is None or not df:
            tests.append(UNTESTED if edges is None else (0, math.nan, math.nan))
            continue
        warn_if_robust(models[small], "gf.compare")
        gain = likelihoods[large] - likelihoods[small]
        tests.append(boundary_row(df, 0.0 if gain < _ROUNDING else 2 * gain, min(edges, df)))
    return likelihoods, counts, tests


def _require_same_fixed_terms(models: Sequence[Parts]) -> None:
    def is_like(parts: Parts) -> bool:
        if parts.random is not None:
            return parts.random.is_restricted
        return parts.kind.name == "glm" and (parts.family.name, parts.family.link.name) == (
            "gaussian",
            "identity",
        )

    if not all(map(is_like, models)):
        raise InputError(
            "a restricted likelihood cannot be compared with a full one. Fit the mixed models with "
            "reml=False."
        )
    sums = [_fixed_columns(parts) for parts in models]
    if any(
        own.shape != sums[0].shape or not np.allclose(own, sums[0], rtol=1e-9, atol=0)
        for own in sums
    ):
        raise InputError(
            "REML fits with different fixed terms cannot be compared, as their likelihoods are of "
            "different contrasts of the data. Fit them with reml=False, or use gf.anova."
        )


def _fixed_columns(parts: Parts) -> Floats:
    """A fingerprint that does not depend on their order. Even their units change the criterion."""
    assert parts.training is not None
    if not parts.training.in_memory:
        raise InputError(
            "a fit of data that were read in parts has no restricted likelihood. Use reml=False."
        )
    rows = parts.training.rows
    weights = np.random.default_rng(0).uniform(1, 2, len(rows))
    return np.sort(rows.design.weighted_squares(weights)[~parts.estimates.is_aliased])


def _likelihood(parts: Parts, is_restricted: bool) -> float:
    """At the likeliest dispersion, as a mixed model's is."""
    estimator, facts, training = parts.estimator, parts.facts, parts.training
    assert training is not None
    if parts.random is not None or not parts.has(Trait.FAMILY):
        return estimator.llf
    if not (parts.family.has_dispersion and training.in_memory) or parts.family.is_quasi:
        return estimator.steady_llf()
    found = float(np.sum(training.as_given.rows.observation_counts * estimator.log_likelihoods()))
    if not is_restricted:
        return found
    scale, size = facts.scale, facts.n_observations
    if facts.scale_estimated:
        scale = facts.deviance / facts.df_resid
        found += size / 2 * math.log(facts.df_resid / size) + facts.rank / 2
    spread = np.linalg.slogdet(estimator.solution.inverse_information)[1] / 2
    return found + spread + facts.rank / 2 * math.log(2 * math.pi * scale)


def _size(parts: Parts) -> int:
    if parts.random is not None or not parts.has(Trait.FAMILY):
        return parts.n_parameters
    facts = parts.facts
    has_scale = facts.scale_estimated and parts.family.has_dispersion
    return facts.rank + facts.shape_estimated + has_scale + parts.estimator.n_infinite


def _edges(smaller: Parts, larger: Parts) -> int | None:
    """How many of the larger model's parameters lie on an edge in the smaller one. None unless that
    is nested in it."""
    if (found := nesting(smaller, larger)) is None:
        return None
    groups: list[Codes] = []
    inner, outer = _covariances(smaller, groups), _covariances(larger, groups)
    if not inner <= outer:
        return None
    n_weights = [
        sum(len(own.smooth.bases) for own in parts.curves if not own.smooth.penalties)
        for parts in (smaller, larger)
    ]
    return (
        max(n_weights[1] - n_weights[0], 0)
        + sum(len(names) == 1 for _, names in outer - inner)
        + (found is Nesting.ON_BOUNDARY)
    )


def _covariances(parts: Parts, groups: list[Codes]) -> set[tuple[int, frozenset[str]]]:
    """Those that are estimated, by their grouping's place in `groups`, which grows as needed."""
    found: set[tuple[int, frozenset[str]]] = set()
    if parts.random is None or parts.training is None:
        return found
    for encoding, (codes, _) in zip(
        parts.random.encodings, parts.training.inputs[0].random, strict=True
    ):
        place = next(
            (k for k, own in enumerate(groups) if are_same_groups(own, codes)), len(groups)
        )
        groups[place : place + 1] = [codes]
        found |= {
            (place, frozenset(encoding.names[k] for k in pair))
            for pair in np.argwhere(encoding.free)
        }
    return found
