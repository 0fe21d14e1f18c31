"""The covariance of the estimates. Whoever uses it asks for that of some contrasts."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from glmfast._types import Floats, Indices, Mask
from glmfast.caching import cached_property
from glmfast.design.matrix import Design
from glmfast.errors import DataWarning, InputError, warn
from glmfast.solver.basis import Basis


class SingularCovariance(InputError):
    """A joint test asks more than the covariance can tell."""

    def __init__(self, df: int) -> None:
        super().__init__(
            f"the covariance is singular or indefinite for these {df} restrictions, as it is when "
            "there are too few clusters, or they rest on a single one, or a coefficient sits on a "
            "bound. Test fewer at once."
        )
        self.df = df


def root_of_variance(variances: Floats) -> Floats:
    """NaN for a negative variance, which a two-way clustered covariance can give."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def _is_collapsed(variances: Floats, lacking: Floats) -> Mask:
    """Whether each is rounding error beside what it lacks. Warns of others that lack much."""
    vanished = variances < 1e-9 * lacking
    if np.any(short := ~vanished & (lacking > variances / 4)):
        warn(
            f"{np.count_nonzero(short):,} of these results rest in part on a single row or "
            "cluster, whose variation a sandwich cannot see, so their errors and p-values are too "
            "small. If that is a rare level, merge it.",
            DataWarning,
        )
    return vanished


class Covariance:
    """This base knows nothing, as of a lasso, and gives NaN."""

    def errors(self) -> Floats | None:
        """The roots of the diagonal."""
        return None

    def of(self, contrasts: Floats) -> Floats:
        """Of contrasts · coefficients."""
        return np.full((len(contrasts), len(contrasts)), np.nan)

    def errors_of(self, design: Design) -> Floats:
        """Of each row's product with the coefficients."""
        return np.full(design.n_rows, np.nan)

    def matrix(self) -> Floats:
        raise NotImplementedError

    def quadratic_form(self, contrasts: Floats, misses: Floats) -> tuple[float, int]:
        """The χ² statistic and its degrees of freedom. Rows that repeat others add nothing."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class DiagonalOnly(Covariance):
    """As of a ridge fit, which may have more columns than a matrix could hold."""

    standard_errors: Floats

    def errors(self) -> Floats:
        return self.standard_errors.copy()


@dataclass(frozen=True, eq=False)
class DenseCovariance(Covariance):
    """It is kept in the solver's basis, where its quadratic forms keep their digits."""

    basis: Basis
    working: Floats
    # The coefficients whose robust variance is rounding error.
    vanished: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    # R, where R R' is the model-based covariance in the directions that a sandwich cannot see.
    unseen: Floats | None = None

    def errors(self) -> Floats:
        errors = root_of_variance(self._of_model.diagonal())
        if len(self.vanished):
            errors[self.vanished] = np.nan
        return errors

    def matrix(self) -> Floats:
        """A generalised inverse, if some coefficients are aliased or separated."""
        matrix = self._of_model.copy()
        matrix[self.vanished] = matrix[:, self.vanished] = np.nan
        return matrix

    def of(self, contrasts: Floats) -> Floats:
        working = self.basis.contrasts_to_working(contrasts)
        covariance = working @ self.working @ working.T
        unknown = self._only_vanished(contrasts)
        if self.unseen is not None:
            lacking = np.sum((working @ self.unseen) ** 2, axis=1)
            unknown |= _is_collapsed(covariance.diagonal(), lacking)
        covariance[unknown] = covariance[:, unknown] = np.nan
        return covariance

    def errors_of(self, design: Design) -> Floats:
        working = self.basis.apply(design)
        errors = root_of_variance(variances := working.quadratic_forms(self.working))
        if self.unseen is not None:
            lacking = working.quadratic_forms(self.unseen @ self.unseen.T)
            errors[_is_collapsed(variances, lacking)] = np.nan
        if len(self.vanished):
            others = np.delete(np.arange(design.n_columns), self.vanished)
            errors[design.select(others).quadratic_forms(np.eye(len(others))) == 0] = np.nan
        return errors

    def quadratic_form(self, contrasts: Floats, misses: Floats) -> tuple[float, int]:
        scales = np.sqrt(np.abs(self.working.diagonal()))
        if np.isnan(scales).any() or not scales.any():
            return np.nan, len(contrasts)
        scales[scales == 0] = 1.0
        # Orthonormal rows first: those of an ill-conditioned model are nearly parallel, and their
        # covariance would square that.
        rows = self.basis.contrasts_to_working(contrasts) * scales
        lengths = np.linalg.norm(rows, axis=1)
        if not lengths.all():  # of a coefficient on a bound
            raise SingularCovariance(len(contrasts))
        left, singular, right = np.linalg.svd(rows / lengths[:, np.newaxis], full_matrices=False)
        df = int(np.count_nonzero(singular > 1e-13 * singular[0]))
        misses = misses / lengths
        along = left[:, :df].T @ misses
        if np.linalg.norm(misses - left[:, :df] @ along) > 1e-8 * (1 + np.linalg.norm(misses)):
            raise InputError("the rows of the hypothesis contradict each other.")
        correlation = self.working / np.outer(scales, scales)
        spread, axes = np.linalg.eigh(right[:df] @ correlation @ right[:df].T)
        if spread[0] <= 1e-11 * spread[-1] or self._only_vanished(contrasts).any():
            raise SingularCovariance(df)
        if self.unseen is not None:
            # Of the combination of the rows that lacks most, for its variance.
            whitened = (axes / np.sqrt(spread)).T @ (right[:df] / scales) @ self.unseen
            if _is_collapsed(np.ones(1), np.array([np.linalg.norm(whitened, 2) ** 2])).any():
                raise SingularCovariance(df)
        return float(np.sum((axes.T @ (along / singular[:df])) ** 2 / spread)), df

    @cached_property
    def _of_model(self) -> Floats:
        return self.basis.covariance_to_model(self.working)

    def _only_vanished(self, contrasts: Floats) -> Mask:
        """The contrasts that involve no coefficient with a variance."""
        used = np.count_nonzero(contrasts, axis=1)
        return (used > 0) & (used == np.count_nonzero(contrasts[:, self.vanished], axis=1))
