"""Confidence intervals that invert a test, by finding where its statistic becomes critical."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from glmfast import options
from glmfast.errors import ConvergenceWarning, InputError, warn
from glmfast.inference.significance import refitter_of
from glmfast.progress import advance, tracking
from glmfast.results.estimates import critical_value
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts
from glmfast.results.refitting import Refit, Refitter

if TYPE_CHECKING:
    import pandas as pd

_MOST_PEAKS = 10  # that one limit is followed over


def confint(
    fit: Fit,
    method: str = "profile",
    alpha: float = 0.05,
    *,
    coefficients: str | Sequence[str] | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """A `lower` and an `upper` limit for each coefficient.

    Parameters
    ----------
    fit
        A fitted model.
    method
        ``"profile"`` inverts the likelihood-ratio test, penalised in a Firth fit, and ``"score"``
        the score test; under separation a limit is infinite. ``"wald"`` is `Fit.conf_int`.
    alpha
        One minus the level.
    coefficients
        The names of those wanted; by default all but those of smooths.
    progress
        As in `GLM.fit`.

    Examples
    --------
    >>> import glmfast as gf
    >>> gf.confint(gf.glm("y ~ 1", {"y": [1, 3, 4, 8]}, "poisson")).round(3)
               lower  upper
    Intercept  0.853  1.839
    """
    import pandas as pd

    method = options.one_of("method", method, ("profile", "score", "wald"))
    needs = {"profile": "gf.confint", "score": "gf.confint(method='score')", "wald": "fit.conf_int"}
    parts = parts_of(fit, needs[method])
    positions = parts.positions(coefficients)
    if coefficients is None:
        positions = [k for k in positions if not parts.is_in_smooth[k]]
    limits: Any = parts.estimates.limits(alpha)[positions]
    if method != "wald":
        refitter = refitter_of(parts, f"gf.confint with method={method!r}", method == "score")
        if not fit.scale > 0:
            raise InputError(
                f"a {method} interval needs a dispersion, but the model fits every row exactly."
            )
        critical, limits = critical_root(parts, alpha), []
        with tracking("Profiling", "coefficients", progress, len(positions)):
            for position in positions:
                profile = Profile(parts, refitter, position, method == "score")
                limits.append([profile.limit(side, critical) for side in (-1, 1)])
                advance("coefficients")
    return pd.DataFrame(limits, [parts.labels[k] for k in positions], ["lower", "upper"])


def critical_root(parts: Parts, alpha: float) -> float:
    """R compares a profile with the normal distribution even where its tests use t."""
    return critical_value(alpha, None if parts.facts.convention == "r" else parts.estimates.df)


class Profile:
    """The root of a test statistic, as one coefficient moves and the others follow."""

    def __init__(
        self, parts: Parts, refitter: Refitter, column: int, by_score: bool = False
    ) -> None:
        if parts.is_in_smooth[column]:
            raise InputError(
                f"{parts.names[column]!r} belongs to a smooth, and has no profile. "
                "gf.plots.smooths shows the curve's band."
            )
        self._refitter, self._column, self._by_score = refitter, column, by_score
        self._visited, self._scale = [refitter.whole], parts.criterion_scale
        self.name, self.estimate = parts.names[column], float(refitter.whole.coefficients[column])
        self.aliased = bool(parts.estimates.is_aliased[column])
        self.separated = bool(parts.estimates.is_separated[column])
        self.unit = math.sqrt(max(self._scale * refitter.model_covariance[column, column], 0.0))
        self._reach = 1e6 * self.unit  # beyond this distance the statistic has levelled out
        if self.separated:
            # The estimate is already so far out that its rows are fitted exactly.
            self.unit = max(abs(self.estimate) / 2, 1 / refitter.column_size(column))
            self._reach = 20 * self.unit

    def root(self, value: float, critical: float = math.inf) -> float:
        """Infinite where no means are valid, and NaN if the refit fails.

        A refit beyond `critical` may have strayed to a lower peak, so no later one starts from it.
        """
        refitter, column = self._refitter, self._column
        near = min(self._visited, key=lambda refit: abs(refit.coefficients[column] - value))
        refit = refitter.holding(column, value, near)
        highest = refitter.whole.deviance + (critical + 0.01) ** 2 * self._scale
        if refitter.has_several_peaks and not (refit.converged and refit.deviance < highest):
            again = refitter.holding(column, value, near, predicting=False)
            refit = min(refit, again, key=lambda own: (not own.converged, own.deviance))
        if math.isinf(refit.deviance):
            return math.inf
        if not refit.converged:
            return math.nan
        if refit.deviance < highest or not refitter.has_several_peaks:
            self._visited.append(refit)
        if self._by_score:
            gain = refitter.score_statistic(refitter.estimable, refit)
        else:
            gain = refit.deviance - refitter.whole.deviance
        if gain < -1e-4 * self._scale - 1e-9 * abs(refitter.whole.deviance):
            raise InputError(
                f"the profile of {self.name!r} found a better fit than the model's, at {value:g}, "
                "so the likelihood has several peaks. Fit again with start_params="
                f"[{', '.join(f'{own:.6g}' for own in refit.coefficients)}]."
            )
        return math.sqrt(max(gain, 0.0) / self._scale)

    def limit(self, side: int, critical: float) -> float:
        """The farthest value that the test does not reject, on any peak of the likelihood."""
        if self.aliased or not self.unit > 0:
            return math.nan
        refitter, column = self._refitter, self._column
        bound = refitter.limits_of(column)[side > 0]
        if abs(bound - self.estimate) < 10 * critical * self.unit and self.root(bound) < critical:
            return bound
        highest = refitter.whole.deviance + critical**2 * self._scale
        rivals = [Refit(own, deviance, 0, True) for own, deviance in refitter.rivals]
        peaks = [refitter.whole, *(rival for rival in rivals if rival.deviance < highest)]
        origin: Refit | None = max(peaks, key=lambda peak: side * peak.coefficients[column])
        visited = self._visited
        for _ in range(_MOST_PEAKS):
            assert origin is not None
            self._visited = visited if origin is refitter.whole else [origin]
            limit = self._follow(origin, side, critical)
            if not math.isfinite(limit):
                break
            near = min(self._visited, key=lambda refit: abs(refit.coefficients[column] - limit))
            origin = refitter.elsewhere(column, near)
            if origin is None or origin.deviance >= highest:
                break
        self._visited = visited
        return limit

    def _follow(self, origin: Refit, side: int, critical: float) -> float:
        """By secants, since the root is nearly a straight line, and by halving where they fail."""
        start = float(origin.coefficients[self._column])
        gain = max(origin.deviance - self._refitter.whole.deviance, 0.0)
        inside, outside = 0.0, math.inf  # distances from the start that bracket the limit
        last, last_miss = 0.0, math.sqrt(gain / self._scale) - critical
        distance, retried = -last_miss * self.unit, math.nan
        highest = self._refitter.whole.deviance + critical**2 * self._scale
        accepted = origin, origin
        for attempt in range(200):
            if last_miss < 0 and self._refitter.runs_off(self._column, side, *accepted, highest):
                return side * math.inf
            miss = self.root(start + side * distance, critical) - critical
            if miss < 0:
                accepted = self._visited[-1], accepted[0]
            is_level = distance > 1.5 * last > 0 and abs(miss - last_miss) < 1e-7
            # A separated estimate lies on a level stretch, which ends only toward zero.
            is_level &= not self.separated or side * self.estimate > 0
            if miss < 0 and (distance > self._reach or is_level):
                return side * math.inf
            # A refit that fails is taken as too far out. It counts only if the limit ends up there.
            inside, outside = (distance, outside) if miss < 0 else (inside, distance)
            secant = math.nan
            if math.isfinite(miss) and miss != last_miss:
                secant = distance - miss * (distance - last) / (miss - last_miss)
                last, last_miss = distance, miss
            if abs(miss) < 1e-4:
                return start + side * (secant if inside <= secant <= outside else distance)
            if not miss < 0:
                failed = math.isnan(miss)
            # A jump is the sign of another peak, so the far end is tried again from so near.
            is_jump = miss < -0.01 and outside - inside < 0.05 * inside
            if is_jump and self._refitter.has_several_peaks and retried != outside:
                distance, retried, outside = outside, outside, math.inf
                continue
            if outside - inside < 1e-9 * inside:
                if failed:
                    break
                return start + side * inside  # the edge of the valid means
            if inside < secant < min(outside, 4 * distance) and (attempt < 8 or attempt % 2):
                distance = secant
            else:
                distance = 4 * distance if math.isinf(outside) else (inside + outside) / 2
        warn(f"A limit of {self.name!r} could not be found, and is NaN.", ConvergenceWarning)
        return math.nan
