"""Leave-one-out cross-validation of a Bayesian fit, by Pareto-smoothed importance sampling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from glmfast._types import Floats
from glmfast.errors import DataWarning, InputError, warn
from glmfast.progress import advance, tracking
from glmfast.results.fit import Fit, parts_of
from glmfast.results.parts import Parts

if TYPE_CHECKING:
    import pandas as pd

_RELIABLE_BELOW = 0.7
# Log weights with a smaller deviation have no tail to smooth.
_EVEN = 0.05


class Pointwise(NamedTuple):
    """Of one observation of each row."""

    left_out: Floats
    within: Floats
    pareto_k: Floats
    counts: Floats

    def total(self, values: Floats) -> tuple[float, float]:
        """With its standard error."""
        mean = np.average(values, weights=self.counts)
        return float(mean * self.counts.sum()), float(
            np.sqrt(np.sum(self.counts * (values - mean) ** 2))
        )


def loo(fit: Fit, *, progress: bool | str = "auto") -> pd.Series:
    """How well the model predicts each row from all others.

    The result has `elpd`, the sum of their log predictive densities, and its `se`; `p_loo`, the
    effective number of parameters; and `n_unreliable`, the rows whose Pareto k is above 0.7.

    Examples
    --------
    >>> import glmfast as gf
    >>> fit = gf.bayesian("y ~ 1", {"y": [1, 3, 4, 2] * 9}, "poisson", seed=0)
    >>> round(float(gf.loo(fit)["elpd"]))
    -59
    """
    import pandas as pd

    found = _pointwise(parts_of(fit, "gf.loo"), "gf.loo", progress)
    return pd.Series(_row(found))


def compare_by_loo(models: Sequence[Parts], labels: Sequence[str]) -> pd.DataFrame:
    import pandas as pd

    each = [_pointwise(parts, "gf.compare", "auto") for parts in models]
    table = pd.DataFrame(list(map(_row, each)), labels)
    best = each[int(np.argmax(table["elpd"]))]
    table[["difference", "difference_se"]] = [
        own.total(own.left_out - best.left_out) for own in each
    ]
    return table.assign(rank=table["elpd"].rank(method="min", ascending=False))


def _row(found: Pointwise) -> dict[str, float]:
    elpd, error = found.total(found.left_out)
    return {
        "elpd": elpd,
        "se": error,
        "p_loo": found.total(found.within)[0] - elpd,
        "n_unreliable": int(np.count_nonzero(found.pareto_k > _RELIABLE_BELOW)),
    }


def _pointwise(parts: Parts, purpose: str, progress: bool | str) -> Pointwise:
    try:
        from arviz_stats.base import array_stats
    except ImportError as error:
        raise ImportError(f"{purpose} needs ArviZ: pip install 'glmfast[bayes]'") from error

    training, posterior = parts.in_memory(purpose), parts.estimates.posterior
    assert posterior is not None
    if len(posterior.draws) < 100:
        raise InputError(f"{purpose} needs at least 100 draws. Raise draws.")
    rows, logsumexp = training.rows, scipy.special.logsumexp
    efficiency = np.nan_to_num(posterior.sampling[:, 1].mean() / len(posterior.draws), nan=1.0)
    left_out, within, shapes = np.zeros((3, len(rows)))
    with tracking("Leaving out", "rows", progress, len(rows)):
        for part, logs in parts.estimator.drawn_log_likelihoods(posterior):
            top = logs.max(axis=1, keepdims=True)
            with np.errstate(all="ignore"):
                ratios = np.exp(logs - top)
                within[part] = top[:, 0] + np.log(ratios.mean(axis=1))
                left_out[part] = top[:, 0] - np.log(np.reciprocal(ratios).mean(axis=1))
            if len(uneven := np.flatnonzero(logs.std(axis=1) > _EVEN)):
                weights, found = array_stats.psislw(logs[uneven], efficiency)
                left_out[part][uneven], shapes[part][uneven] = (
                    logsumexp(weights + logs[uneven], 1),
                    found,
                )
            advance("rows", len(logs))
    if (is_bad := shapes > _RELIABLE_BELOW).any():
        warn(
            f"Leaving out {training.labels.some(is_bad)} would change the posterior too much for "
            "these draws to tell, so elpd is too high. Check those rows, or use narrower priors.",
            DataWarning,
        )
    return Pointwise(left_out, within, shapes, rows.observation_counts)
