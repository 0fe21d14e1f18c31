"""What fitting many models takes: the compiled batch first, then the full solver for the rest."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glmfast import options
from glmfast._types import Floats, Mask
from glmfast.design.inputs import Encoding
from glmfast.errors import (
    BoundaryWarning,
    DataWarning,
    InputError,
    Note,
    NothingToEstimate,
    listing,
    warn_of,
    withholding_warnings,
)
from glmfast.families import Family
from glmfast.fitting.options import GLM_OPTIONS, FitOptions, read_options
from glmfast.progress import advance, tracking
from glmfast.results.fit import Fit
from glmfast.results.many import Fits
from glmfast.solver.batch import Batch, BatchSolution, solve_batch


def batch_options(family: Family, given: Mapping[str, Any]) -> FitOptions:
    """From those of `GLM.fit`."""
    options.known_options(given, GLM_OPTIONS)
    given = dict(given)
    if given.pop("start_params", None) is not None:
        raise InputError("start_params are for a single model. Leave them out.")
    chosen = read_options(family, **given)
    chosen.covariance.require_no_order("many models at once")
    return chosen


def detached_options(chosen: FitOptions) -> dict[str, Any]:
    """For single fits on demand, by when the caller may have edited the clusters."""
    given = chosen.given["cov_kwds"]
    return {**chosen.given, "cov_kwds": given and copy.deepcopy(dict(given))}


def fit_many(
    batch: Batch,
    keys: Any,
    encoding: Encoding,
    family: Family,
    chosen: FitOptions,
    alike: Mask,
    single: Callable[[int], Fit],
    predict: Callable[..., Any],
    notes: Sequence[Note],
    checked_single: Callable[[int], Fit] | None = None,
) -> Fits:
    """`alike` marks the models whose single fits would have just the batch's columns and rows.

    `checked_single` takes the place of `single` once the caller may have changed the data.
    """
    import pandas as pd

    names = list(encoding.column_names)
    solution = BatchSolution.unsettled(len(keys), len(names))
    if alike.any() and not chosen.firth and chosen.covariance.kind == "nonrobust":
        solution = solve_batch(batch, family, chosen.settings, encoding.constant)
    df_resid = batch.sums(batch.observations) - len(names)
    estimated = isinstance(chosen.scale, str)
    settled = solution.settled & alike & (df_resid >= estimated)
    with np.errstate(all="ignore"):
        if estimated:
            settled &= ~_perhaps_exact(batch, family, solution.pearsons)
        spread = solution.deviances if chosen.scale == "dev" else solution.pearsons
        scale = spread / df_resid if estimated else np.full(len(keys), chosen.scale)
        params = np.where(settled[:, np.newaxis], solution.coefficients, np.nan)
        bse = np.where(
            settled[:, np.newaxis], np.sqrt(scale[:, np.newaxis] * solution.variances), np.nan
        )
    table: dict[str, Any] = {
        "status": np.where(settled, "ok", "too_small").astype(object),
        "nobs": batch.n_rows.astype(np.int64),
        "df_resid": df_resid,
        "deviance": np.where(settled, solution.deviances, np.nan),
        "scale": np.where(settled, scale, np.nan),
        "message": np.full(len(keys), "", object),
    }
    df_tests, warned = df_resid.copy(), np.zeros(len(keys), bool)
    rest = np.flatnonzero(~settled & (df_resid >= estimated)).tolist()
    with tracking("Fitting", "models", chosen.progress, len(rest)):
        for position in rest:
            fit, row, withheld = _fit_alone(single, position, names)
            warned[position] = any(note not in notes for note in withheld)
            for column, value in row.items():
                table[column][position] = value
            if fit is not None:
                for whole, own in ((params, fit.params), (bse, fit.bse)):
                    whole[position] = (
                        own if list(fit._parts.labels) == names else own.reindex(names)
                    )
                df_tests[position] = fit._parts.facts.df_tests
            advance("models")
    models = pd.DataFrame(table, keys)
    if batch.weights is not None and settled.any():
        # The batch does not judge the weights, so its largest model speaks for all.
        fit = quietly(single, int(np.argmax(batch.n_rows * settled)))[0]
        notes = [*notes, *(note for note in fit._parts.facts.notes if note.doubtful)]
    notes = [*notes, *_summed_up(keys, table["status"], warned)]
    warn_of(notes)
    return Fits(
        pd.DataFrame(params, keys, names),
        pd.DataFrame(bse, keys, names),
        models,
        df_tests if chosen.uses_t else np.full(len(keys), np.inf),
        [note.text for note in notes],
        checked_single or single,
        predict,
    )


def quietly(single: Callable[[int], Fit], position: int) -> tuple[Fit, list[Note]]:
    """A fit, and the warnings that it would have given."""
    with withholding_warnings() as withheld, np.errstate(all="ignore"):
        return single(position), withheld


def _perhaps_exact(batch: Batch, family: Family, pearsons: Floats) -> Mask:
    """Whether the residuals may be mere rounding error, of which a single fit would warn."""
    means = np.abs(batch.mean(batch.response))
    largest = np.full(len(means), max(np.nanmax(batch.response), -np.nanmin(batch.response)))
    sizes = np.fmax(*(size**2 / family.variance(size) for size in (means, largest)))
    return pearsons <= 1e-24 * batch.sums(batch.weights) * np.where(np.isfinite(sizes), sizes, 1)


def _fit_alone(
    single: Callable[[int], Fit], position: int, names: Sequence[Any]
) -> tuple[Fit | None, Mapping[str, Any], list[Note]]:
    try:
        fit, withheld = quietly(single, position)
    except InputError as error:
        status = "separated" if isinstance(error, NothingToEstimate) else "failed"
        return None, {"status": status, "message": str(error)}, []
    messages, status = list(fit.notes), "ok"
    if absent := [repr(name) for name in names if name not in fit._parts.labels]:
        messages.append(f"Some levels have no rows here, so there is no {listing(absent)}.")
    if not fit.converged:
        status = "not_converged"
    elif fit.separated:
        status = "separated"
    elif fit.aliased or absent:
        status = "aliased"
    elif any(note.warning is BoundaryWarning for note in withheld):
        status = "boundary"
    facts = {name: getattr(fit, name) for name in ("nobs", "df_resid", "deviance", "scale")}
    return fit, {"status": status, **facts, "message": " ".join(messages)}, withheld


def _summed_up(keys: Any, status: NDArray[Any], warned: Mask) -> list[Note]:
    # Not by pandas' methods, some of which catch warnings, and so are not safe in threads.
    status = np.where(warned & (status == "ok"), "ok, but with a warning", status)
    if not len(troubled := status[status != "ok"]):
        return []
    parts = []
    for name in sorted(set(troubled)):
        own = keys[status == name].tolist()
        parts.append(f"{len(own):,} {name} ({listing(list(map(repr, own)))})")
    text = f"Of {len(status):,} models, {len(troubled):,} need a look at .models: "
    return [Note(text + "; ".join(parts) + ".", DataWarning)]
