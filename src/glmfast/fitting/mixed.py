"""From a GLM's rows with random terms to the parts of its fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from glmfast._types import Floats
from glmfast.design.coded import RowLevels
from glmfast.design.inputs import GroupedRows
from glmfast.errors import InputError, listing
from glmfast.fitting.data import Prepared
from glmfast.fitting.glm import glm_facts, glm_parts
from glmfast.fitting.mixed_estimator import MixedEstimator, Solved
from glmfast.fitting.mixed_notes import mixed_notes
from glmfast.fitting.mixed_requests import check_groups
from glmfast.fitting.notes import solution_notes
from glmfast.fitting.options import FitOptions
from glmfast.fitting.preparation import refuse_empty_response
from glmfast.fitting.restraints import curve_estimates, restraints_of
from glmfast.fitting.smooth_notes import without_shared_lines
from glmfast.fitting.wald_estimates import Inferred
from glmfast.results.abilities import Kind
from glmfast.results.changes import DesignChecksum
from glmfast.results.covariance import DenseCovariance, root_of_variance
from glmfast.results.estimates import Estimates
from glmfast.results.parts import Parts
from glmfast.results.random_effects import GroupEffects, RandomEffects
from glmfast.results.smooth_terms import CurveEstimates, SmoothCurve, curves_of
from glmfast.results.training import Training
from glmfast.solver.mixed.solve import (
    FactorEstimates,
    Integration,
    MixedProblem,
    MixedSolution,
    SeparatedResponse,
    SmoothingEstimates,
)
from glmfast.solver.mixed.structure import RandomFactor, times_small
from glmfast.solver.rows import Rows
from glmfast.solver.solve import ShapedSolution

if TYPE_CHECKING:
    from glmfast.formulas.random_terms import RandomEncoding

# Of the latent variable behind a binary response.
_LATENT_VARIANCES = {
    "logit": math.pi**2 / 3,
    "probit": 1.0,
    "cloglog": math.pi**2 / 6,
    "loglog": math.pi**2 / 6,
}


def fit_mixed(
    kind: Kind,
    prepared: Prepared,
    model: Any,
    chosen: FitOptions,
    integration: Integration,
    start: Floats | None,
) -> Parts:
    """`model` is the `GLM`."""
    rows, inputs, family = prepared.rows, prepared.inputs, model.family
    assert isinstance(rows, Rows) and inputs is not None
    encoding: Any = prepared.encoding
    encodings, names = encoding.random, [str(name) for name in encoding.column_names]
    refuse_empty_response(rows, family, prepared.response_name)
    restraints, curves = restraints_of(encoding, {}), curves_of(encoding)
    if len(restraints.shapes):
        raise InputError(
            "a smooth cannot have a shape beside random terms. Leave out shape=, or write the "
            "grouping among the terms."
        )
    pairs = list(zip(encodings, inputs.random, strict=True))
    for pair in pairs:
        check_groups(rows, family, integration, *pair)
    factors, transforms = zip(*(_standardized(rows, *pair) for pair in pairs), strict=True)
    problem = MixedProblem.of(rows, factors)
    problem.require_room([own.grouping.name for own in encodings])
    try:
        found = problem.climb(
            rows, family, integration, chosen.settings, restraints.roughness, start
        ).solution()
    except SeparatedResponse as error:
        raise _separation(error, names) from None
    except (InputError, OverflowError):
        prepared.refuse_bad_values()
        raise
    estimates = [own.transformed(t) for own, t in zip(found.factors, transforms, strict=True)]
    shaped, solution = found.shaped, found.shaped.solution
    known = np.full_like(found.covariance, np.nan) if found.is_flat else found.covariance
    seen = [np.count_nonzero(np.bincount(codes, rows.weights)) for codes, _ in inputs.random]
    own = [_group_effects(e, known, int(count)) for e, count in zip(estimates, seen, strict=True)]
    effects = RandomEffects(
        encodings, own, integration.restricted, integration.n_nodes, math.nan, found.log_scale_error
    )
    effects = replace(effects, intraclass=_intraclass(effects, shaped, rows, inputs.random))

    checks = (DesignChecksum.of(rows.design).check,)
    given = Training((rows,), (inputs,), checks, (model._specification,), model._data)
    by_row = effects.of_rows(inputs.random)
    fitted = rows.with_offset(by_row if rows.offset is None else rows.offset + by_row)
    training = replace(given, scanned=(fitted,), given=given)
    told, notes = without_shared_lines(solution, curves, names)
    notes += solution_notes(told, chosen.settings, names, ())
    notes += mixed_notes(found, effects, rows)
    covariance = DenseCovariance(solution.basis, solution.inverse_information)
    inferred = Inferred(
        Estimates(solution.coefficients, covariance, solution.aliased, solution.separated),
        None,
        rows.totals.n_observations - solution.rank,
        [],
    )
    at_scale = replace(chosen, scale=shaped.dispersion)
    facts = glm_facts(
        prepared, model, fitted, shaped, at_scale, inferred, notes, shaped.standard_error
    )
    facts = facts._replace(scale_estimated=integration.scale is None)
    solved = Solved(
        problem, integration, restraints.roughness, replace(found, factors=estimates), transforms
    )
    estimator = MixedEstimator(given, solved, chosen, facts, model)
    parts = glm_parts(prepared, shaped, inferred, facts, estimator, training)
    return replace(
        parts, kind=kind, random=effects, smooths=_smooths(curves, found, inferred.estimates)
    )


def _smooths(
    curves: Sequence[SmoothCurve], found: MixedSolution, estimates: Estimates
) -> tuple[CurveEstimates, ...]:
    solution, own = found.shaped.solution, found.smoothing
    if own is None:  # there is no penalty
        own = SmoothingEstimates(
            solution.inverse_information, np.zeros(len(solution.coefficients)), np.empty(0)
        )
    lost = own.precisions.copy()
    lost[solution.basis.kept] *= own.covariance.diagonal()
    solution = replace(solution, inverse_information=own.covariance, lost_df=lost)
    return curve_estimates(curves, solution, own.precisions, own.weights, estimates, None)


def _standardized(
    rows: Rows, encoding: RandomEncoding, grouped: GroupedRows
) -> tuple[RandomFactor, Floats]:
    """With columns Z T of unit size, and orthogonal where their effects may be correlated. That is
    the same model, whose effects are T times those of the new columns. With T."""
    levels, columns = RowLevels(grouped.codes, len(encoding.grouping)), grouped.columns
    if not columns.strides[0]:  # an intercept
        return RandomFactor(levels, None, encoding.free), np.ones((1, 1))
    group, names = encoding.grouping.name, encoding.names
    shares = np.sqrt(rows.observation_counts / rows.totals.n_observations)
    upper = _triangle(columns * shares[:, np.newaxis])
    if (is_repeated := np.abs(upper.diagonal()) <= 1e-10 * np.linalg.norm(upper, axis=0)).any():
        raise InputError(
            f"among the random effects of {group!r}, {names[int(np.argmax(is_repeated))]!r} is "
            "zero or follows from those before it, so its variance cannot be estimated. Each "
            "bracket has an intercept unless it begins with 0, as in (0 + x | g)."
        )
    transform = np.zeros(upper.shape)
    for block in encoding.blocks:
        transform[block, block] = np.triu(np.linalg.inv(np.linalg.qr(upper[:, block], "r")))
    return RandomFactor(levels, times_small(columns, transform), encoding.free), transform


def _triangle(matrix: Floats) -> Floats:
    """R of its QR factorisation, by Gram and Schmidt. LAPACK's would wake the threads of BLAS."""
    columns, upper = matrix.T.copy(), np.zeros((matrix.shape[1],) * 2)
    for k, column in enumerate(columns):
        upper[k, k] = math.sqrt(np.einsum("i,i", column, column))
        column /= upper[k, k] or 1.0
        upper[k, k + 1 :] = np.einsum("ji,i", columns[k + 1 :], column)
        columns[k + 1 :] -= np.outer(upper[k, k + 1 :], column)
    return upper


def _group_effects(own: FactorEstimates, of_parameters: Floats, n_seen: int) -> GroupEffects:
    covariance = own.root @ own.root.T
    sds = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        by_log_sd = np.einsum("paa->pa", own.slopes) / (2 * sds**2)
        slopes = own.slopes - covariance * (by_log_sd[:, :, np.newaxis] + by_log_sd[:, np.newaxis])
        slopes /= np.outer(sds, sds)
        np.einsum("paa->pa", slopes)[:] = by_log_sd * sds
        errors = root_of_variance(
            np.einsum("pab,pq,qab->ab", slopes, of_parameters, slopes, optimize=True)
        )
    expected = np.linalg.norm(np.einsum("kaa->ka", own.error_roots), axis=0)
    expected[:] = np.nan if np.isnan(of_parameters).all() else expected
    deviations = np.sqrt(np.maximum(np.einsum("laa->la", own.covariances), 0))
    return GroupEffects(covariance, errors, expected, own.modes, deviations, n_seen)


def _intraclass(
    effects: RandomEffects, shaped: ShapedSolution, rows: Rows, grouped: Sequence[GroupedRows]
) -> float:
    """The groups' share in the variance on the link's scale, after Nakagawa, Johnson and Schielzeth
    (2017). For the log link it has their log-normal approximation."""
    family, mean = shaped.family, rows.totals.mean_response
    variances = effects.variances([own.columns for own in grouped])
    between = (
        float(np.einsum("i,i", variances, rows.observation_counts)) / rows.totals.n_observations
    )
    within = shaped.dispersion * float(family._variance(np.array([mean]))[0])
    within *= rows.totals.n_observations / rows.totals.weight  # of a row with the mean weight
    if family.name == "binomial":
        within = _LATENT_VARIANCES.get(family.link.name, math.nan)
    elif family.link.name == "log" and mean > 0:
        within = math.log1p(within / mean**2)
    elif family.link.name != "identity":
        return math.nan
    return between / (between + within)


def _separation(error: SeparatedResponse, names: Sequence[str]) -> InputError:
    solution = error.solution
    separated = compress(names, np.count_nonzero(solution.separated.directions, axis=1))
    return InputError(
        f"separation: the fixed terms fit {solution.n_separated_rows:,} of the rows exactly, so "
        f"there is no finite estimate for {listing([repr(name) for name in separated])}, with or "
        "without random effects. Merge or remove those levels or columns, or make that factor a "
        "random term."
    )
