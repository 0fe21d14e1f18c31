"""Draws from the posterior, in the coordinates that its normal approximation makes white."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from glmfast._types import Floats
from glmfast.progress import advance
from glmfast.solver.posterior.density import Density
from glmfast.solver.posterior.mode import Approximation

_PILOT, WARM_UP, _TUNING = 200, 25, 400
# Independence proposals serve while their weights' effective share is above the first number, and
# none is heavier than the second times the mean. A chain would stick at such a point.
_LEAST_SHARE, _HEAVIEST = 0.6, 12.0


class Chains(NamedTuple):
    draws: Floats  # by chain, draw and parameter
    method: str
    n_divergent: int = 0


def of_approximation(
    normal: Approximation, generator: Generator, chains: int, draws: int
) -> Chains:
    """Where they are enough for it, their mean and covariance are exactly the approximation's."""
    white: Any = generator.standard_normal((chains * draws, len(normal.centre)))
    if len(white) > 2 * white.shape[1]:
        white -= white.mean(axis=0)
        white = np.linalg.solve(np.linalg.cholesky(np.atleast_2d(np.cov(white.T))), white.T).T
    return Chains(_placed(normal, white).reshape(chains, draws, -1), "laplace")


def sample(
    density: Density, normal: Approximation, generator: Generator, chains: int, draws: int
) -> Chains:
    found = _by_independence(density, normal, generator, chains, draws)
    return found or _by_nuts(density, normal, generator, chains, draws)


def _placed(normal: Approximation, white: Floats) -> Floats:
    """Not by BLAS, whose last bits depend on its threads."""
    return normal.centre + np.einsum("...j,ij->...i", white, normal.root)


def _by_independence(
    density: Density, normal: Approximation, generator: Generator, chains: int, draws: int
) -> Chains | None:
    """Metropolis and Hastings's chain, whose proposals do not depend on where it is. So many are
    judged in one read of X. They come from a t distribution, for the sake of the tails."""
    width = len(normal.centre)
    df, batch = 4 + 2 * width, int(np.clip(2e7 // len(density.rows), 16, 256))

    def proposed(count: int, unit: str) -> tuple[Floats, Floats]:
        white = generator.standard_normal((count, width))
        white /= np.sqrt(generator.chisquare(df, (count, 1)) / df)
        points, logs = (
            _placed(normal, white),
            (df + width) / 2 * np.log1p(np.sum(white**2, axis=1) / df),
        )
        for start in range(0, count, batch):
            with np.errstate(all="ignore"):
                logs[start : start + batch] += density.of_many(points[start : start + batch])
            advance(unit, len(logs[start : start + batch]))
        return points, logs

    def are_even(logs: Floats) -> bool:
        weights = np.exp(logs - logs.max()) if np.isfinite(logs.max()) else np.zeros(1)
        mean = weights.mean()
        return bool(mean**2 > _LEAST_SHARE * np.mean(weights**2) and mean * _HEAVIEST > 1)

    if not are_even(proposed(_PILOT, "")[1]):
        return None
    length = WARM_UP + draws
    points, logs = proposed(chains * length, "draws")
    if not are_even(logs):
        return None
    needed, places = (logs + generator.exponential(size=len(logs))).tolist(), np.arange(len(logs))
    for k in range(len(logs)):
        if k % length and not needed[k] > logs[places[k - 1]]:
            places[k] = places[k - 1]
    return Chains(points[places].reshape(chains, length, -1)[:, WARM_UP:], "independence")


def _by_nuts(
    density: Density, normal: Approximation, generator: Generator, chains: int, draws: int
) -> Chains:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    width, calls = len(normal.centre), [0]

    def with_gradient(white: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = density.with_gradient(_placed(normal, white))
        return value, np.einsum("i,ij->j", gradient, normal.root)

    def kept(white: Floats) -> dict[str, Floats]:
        calls[0] += 1
        return {"white": white.copy()}

    def start(seed: int) -> Floats:
        white = np.random.default_rng(seed).standard_normal(width)
        return next(own for k in range(60) if np.isfinite(with_gradient(own := white / 2**k)[0]))

    model = from_pyfunc(
        width,
        lambda: with_gradient,
        lambda *_: kept,
        [np.dtype(np.float64)],
        [(width,)],
        ["white"],
        make_initial_point_fn=start,
    )
    # One chain at a time: each pass has its own threads, and the rest holds Python's lock.
    running: Any = nutpie.sample(
        model,
        draws=draws,
        tune=_TUNING,
        chains=chains,
        cores=1,
        seed=int(generator.integers(2**63)),
        target_accept=0.9,
        maxdepth=8,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )
    try:
        shown, trace = 0, None
        while trace is None:
            with suppress(TimeoutError):  # which lets the progress show, and Ctrl-C through
                trace = running.wait(timeout=0.1)
            done = calls[0] * (draws + WARM_UP) // (draws + _TUNING)
            advance("draws", done - shown)
            shown = done
    except BaseException:
        running.cancel()
        raise
    found = _placed(normal, np.asarray(trace.posterior["white"]))
    return Chains(found, "nuts", int(np.sum(trace.sample_stats["diverging"])))
