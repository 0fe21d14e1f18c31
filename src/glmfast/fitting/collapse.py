"""Finds where a sandwich has no information: a meat that vanishes, or is negative, in a direction.

The estimates make the scores sum to zero. So a parameter that only one row or one cluster bears on
has no scores left to vary, and its robust variance is rounding error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats, Indices
from glmfast.errors import DataWarning, Note, listing
from glmfast.fitting.sandwich import KERNEL, Meat
from glmfast.solver.basis import Basis
from glmfast.solver.cholesky import Cholesky

# As shares of the model-based variance. An eigenvalue has more rounding error than a diagonal.
_VANISHED, _VANISHED_DIRECTION = 1e-11, 1e-9
# A coefficient with this share of its variance in such directions has an error that is too small.
_AFFECTED = 0.2


@dataclass(frozen=True)
class Examined:
    covariance: Floats  # in the basis
    vanished: Indices  # the model's coefficients whose variance is rounding error
    unseen: Floats | None  # see DenseCovariance
    notes: list[Note]


def examine(
    bread: Floats,
    found: Meat,
    inverse_information: Floats,
    dispersion: float,
    basis: Basis,
    names: Sequence[str],
    tolerance: float,
    lone: Floats | None,
) -> Examined:
    """bread · meat · bread, with its faults. Under the model, meat = dispersion · information.

    The `lone` directions are known to rest on one cluster, whatever the meat shows.
    """
    meat, groupings = found.matrix, found.groupings
    covariance = _product(bread, meat)
    notes: list[Note] = []
    if not (dispersion > 0 and len(meat) and np.isfinite(covariance).all()):
        return Examined(covariance, basis.kept[:0], None, notes)
    # What the last step left of the score counts too.
    least = min(max(_VANISHED, 10 * tolerance**2), 1e-4) * dispersion
    empty = np.abs(meat.diagonal()) * inverse_information.diagonal() < least
    # Few clusters make any meat singular, and then only an empty column means something.
    few = any(way.most_rank < len(meat) for way in groupings)
    singular = (found.indefinite_as or not few) and Cholesky.of(
        meat
    ).smallest_pivot < least / dispersion
    lone = np.empty((len(meat), 0)) if lone is None else lone
    if not (empty.any() or singular or lone.size):
        return Examined(covariance, basis.kept[:0], None, notes)

    # Relative to the model-based errors, so that neither units nor contrasts matter.
    root, inverse_root = matrix_root(inverse_information)
    spread, axes = np.linalg.eigh(root.T @ meat @ root)
    noise = max(least, _VANISHED_DIRECTION * dispersion)
    usual = np.sum(basis.to_model(root) ** 2, axis=1)
    if found.indefinite_as and spread[0] < -noise:
        # While every variance is positive, the numbers stay those of R and statsmodels.
        repaired = bool(np.any(basis.covariance_to_model(covariance).diagonal() < -least * usual))
        notes.append(Note(_indefinite(found.indefinite_as, repaired), DataWarning))
        if repaired:
            back = inverse_root.T @ axes
            covariance = _product(bread, (back * np.maximum(spread, 0)) @ back.T)
    seen = inverse_root[:, empty] if few else axes[:, np.abs(spread) < noise]
    collapsed = _orthonormal(np.hstack([seen, inverse_root @ lone]))
    variances = basis.covariance_to_model(covariance).diagonal()
    vanished = np.flatnonzero((usual > 0) & (variances < least * usual))
    lost = np.sum(basis.to_model(root @ collapsed) ** 2, axis=1)
    affected = np.union1d(np.flatnonzero(lost > _AFFECTED * usual), vanished)
    if len(affected):
        text = _collapse([repr(names[k]) for k in affected], len(vanished), found)
        notes.append(Note(text, DataWarning))
    unseen = np.sqrt(dispersion) * root @ collapsed if collapsed.size else None
    return Examined(covariance, vanished, unseen, notes)


def _product(bread: Floats, meat: Floats) -> Floats:
    covariance = bread @ meat @ bread
    return (covariance + covariance.T) / 2


def _orthonormal(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    axes, sizes, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1.0), False)
    return axes[:, sizes > 1e-3]


def matrix_root(matrix: Floats) -> tuple[Floats, Floats]:
    """R with R R' = matrix, and its left inverse. The matrix may be singular."""
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    spread, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
    kept = spread > 1e-14 * spread[-1]
    lengths, axes = np.sqrt(spread[kept]), axes[:, kept]
    return scales[:, np.newaxis] * axes * lengths, (axes / lengths).T / scales


def _indefinite(kind: str, repaired: bool) -> str:
    if repaired:
        fault = "had a negative variance, so its negative eigenvalues were set to zero"
    else:
        fault = (
            "is not positive definite, so some predictions and joint tests have errors that are "
            "NaN or too small"
        )
    remedy = "Clustering one way" if kind != KERNEL else "Bartlett's kernel"
    return f"The {kind} covariance {fault}. {remedy} may suit these data better."


def _collapse(names: Sequence[str], n_vanished: int, meat: Meat) -> str:
    if meat.indefinite_as == KERNEL:
        cause, remedy = "scores that cancel within a period or over the lags", "Do not test them"
    elif meat.groupings:
        cause, remedy = "a single cluster", "Do not test them; the other coefficients' errors hold"
    else:
        cause, remedy = "rows that are fitted exactly, as at a leverage of 1", "Merge rare levels"
    nan = (
        f" Where they vanish altogether ({n_vanished:,} here), they are NaN." if n_vanished else ""
    )
    return (
        f"The robust standard errors of {listing(names)} are too small: those estimates rest on "
        f"{cause}, whose variation a sandwich cannot see.{nan} {remedy}."
    )
