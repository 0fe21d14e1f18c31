"""From the caller's priors and the defaults to one for each parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.inputs import Encoding
from glmfast.errors import InputError, known_name
from glmfast.families import Family
from glmfast.priors import Flat, Normal, Prior
from glmfast.solver.posterior.priors import Exponential, JointPrior
from glmfast.solver.rows import Rows

_WIDTH = 2.5  # of a default prior, in the predictor's unit for a column's deviation
_LEAST_FLAG_SPREAD = 0.25


def read_priors(
    given: Any, rows: Rows, family: Family, encoding: Encoding, extra: str
) -> tuple[JointPrior, tuple[str, ...], Floats]:
    """With their descriptions, and the parameters of a model without slopes."""
    names, constant = list(map(str, encoding.column_names)), encoding.constant
    shares = rows.observation_counts / rows.totals.n_observations
    means = rows.design.transposed_times(shares)
    spreads = np.sqrt(np.maximum(rows.design.weighted_squares(shares) - means**2, 0))
    for k in np.flatnonzero(
        spreads < 1e-5 * np.abs(means)
    ).tolist():  # where that has lost its digits
        spreads[k] = np.sqrt(np.sum(shares * (rows.design.column(k) - means[k]) ** 2))
    spreads = np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means) + (means == 0))
    if not family._link_power:
        # A rare level's small deviation would give it a prior so wide that its lack of events
        # seemed to prove an effect.
        is_flag = (np.abs(spreads**2 - means * (1 - means)) < 1e-12) & (means < 1)
        spreads = np.where(is_flag, np.maximum(spreads, _LEAST_FLAG_SPREAD), spreads)
    level, unit, dispersion = _null_model(rows, family)
    scales, null = unit / spreads, np.zeros(len(names))
    if not (levels := [constant] if constant is not None else _spanning(rows, encoding, means)):
        # The slopes must then carry the response's whole size, too.
        scales = np.maximum(scales, math.hypot(unit, level) / np.hypot(spreads, means))
    priors: list[Prior] = [Normal(0, _WIDTH * own) for own in scales]
    for k in levels:
        priors[k], null[k] = Normal(level, _WIDTH * unit), level
    if extra:
        names.append(f"log({extra})")
        priors.append(Exponential(math.sqrt(dispersion) if extra == "dispersion" else 1.0))
        null = np.append(null, math.log(dispersion) if extra == "dispersion" else -1.0)
    chosen, transform = _chosen(given, names, encoding, extra), np.eye(len(names))
    priors = [chosen.get(k, own) for k, own in enumerate(priors)]
    slopes = np.setdiff1d(np.arange(len(means)), levels)
    for k in set(levels) - set(chosen) if len(slopes) else ():
        transform[k, slopes] = means[slopes]
        names[k] += ", at the columns' means"
    if extra and isinstance(priors[-1], Exponential):
        names[-1] = f"the root of {'alpha' if extra == 'alpha' else 'the dispersion'}"
    return JointPrior(priors, transform), tuple(map("{}: {}".format, names, priors)), null


def _spanning(rows: Rows, encoding: Encoding, means: Floats) -> list[int]:
    """The columns of a term that add up to one, as a factor's do in the place of an intercept."""
    for term in encoding.terms:
        own = np.array(term.columns)
        is_likely = abs(means[own].sum() - 1) < 1e-9
        if is_likely and np.allclose(rows.design.select(own).times(np.ones(len(own))), 1):
            return list(term.columns)
    return []


def _null_model(rows: Rows, family: Family) -> tuple[float, float, float]:
    """About its predictor, the size of a large effect on that, and its dispersion."""
    link, weights, y = family.link, rows.prior_weights, rows.response
    totals, (low, high) = rows.totals, family._means
    mean = totals.mean_response
    if not low < mean < high:  # as if half an observation lay inside the range
        gap = 0.5 / (totals.weight + 1)
        mean = low + gap if mean <= low else high - gap
    level = float(link(np.array([mean]))[0])
    if rows.offset is not None:
        shift = np.average(rows.offset, weights=weights)
        if link.name == "log":
            shift += np.log(np.average(np.exp(rows.offset - shift), weights=weights))
        level -= shift
    squares = np.sum(weights * (y - mean) ** 2)
    deviation = math.sqrt(squares / totals.weight) or abs(mean) or 1.0
    unit = deviation * abs(float(link.deriv(np.array([mean]))[0])) if family._link_power else 1.0
    dispersion = squares / totals.n_observations / float(family._variance(np.array([mean]))[0])
    return level, unit, dispersion or 1.0


def _chosen(given: Any, names: list[str], encoding: Encoding, extra: str) -> dict[int, Prior]:
    """By position. A coefficient's own prior wins over its term's."""
    if given is None:
        return {}
    if isinstance(given, Prior):
        is_bare = isinstance(given, Flat) and extra == "dispersion"
        return dict.fromkeys(range(len(encoding.column_names) + is_bare), given)
    if not isinstance(given, Mapping):
        raise InputError(
            "prior must be one of gf.priors, such as gf.priors.Normal(0, 1), or a dict of them by "
            f"coefficient or term, but it is {given!r}."
        )
    places = {term.name: list(term.columns) for term in encoding.terms}
    places |= {name: [k] for k, name in enumerate(names)}
    found: dict[int, Prior] = {}
    keys = {known_name("coefficient or term", key, places): key for key in given}
    for name in sorted(keys, key=lambda own: own in names):
        if not isinstance(prior := given[keys[name]], Prior):
            raise InputError(f"the prior of {name!r} must be one of gf.priors, not {prior!r}.")
        found |= dict.fromkeys(places[name], prior)
    if extra == "alpha" and isinstance(found.get(len(names) - 1), Flat):
        raise InputError(
            "under a flat prior log(alpha) has no posterior, as the likelihood levels out toward "
            "the Poisson. Give it a proper one, or keep the default."
        )
    return found
