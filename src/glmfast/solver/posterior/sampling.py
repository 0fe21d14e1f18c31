"""Draws from the posterior, in the coordinates that its normal approximation makes white."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from glmfast._types import Floats
from glmfast.progress import advance
from glmfast.solver.posterior.density import Density
from glmfast.solver.posterior.mode import Approximation
from glmfast.solver.posterior.skews import Skews

_PILOT, WARM_UP, _TUNING, _DRAWS_AT_ONCE = 200, 25, 400, 128
# A chain of independence proposals keeps every draw while their weights' effective share is above
# the first number, and none is heavier than the second times the mean. It would stick at such a
# point. Less even weights need so many more steps for a draw.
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


@dataclass(frozen=True, eq=False)
class _Proposal:
    """A t distribution, for the sake of the tails."""

    density: Density
    normal: Approximation
    skews: Skews | None = None

    def log_density(self, white: Floats) -> Floats:
        """Of the posterior. Many points are judged in one read of X."""
        batch = int(np.clip(2e7 // len(self.density.rows), 16, 256))
        points, logs = _placed(self.normal, white), []
        for start in range(0, len(points), batch):
            with np.errstate(all="ignore"):
                logs.append(self.density.of_many(points[start : start + batch]))
            advance("draws", 0)  # which lets the progress show
        return np.concatenate(logs)

    def draw(self, generator: Generator, count: int) -> tuple[Floats, Floats]:
        """White points, and the logarithms of their weights."""
        width = len(self.normal.centre)
        df, white = 4 + 2 * width, generator.standard_normal((count, width))
        white /= np.sqrt(generator.chisquare(df, (count, 1)) / df)
        logs = (df + width) / 2 * np.log1p(np.sum(white**2, axis=1) / df)
        if self.skews is not None:
            white, stretches = self.skews.applied(white)
            logs += stretches
        return white, logs + self.log_density(white)


def _steps_needed(logs: Floats) -> float:
    """For each draw that is kept, by the logarithms of some proposals' weights."""
    if not np.isfinite(logs.max()):
        return math.inf
    weights = np.exp(logs - logs.max())
    mean = weights.mean()
    share = mean**2 / np.mean(weights**2)
    return math.ceil(max((_LEAST_SHARE / share) ** 1.5, 1 / (mean * _HEAVIEST)))


def _most_steps(density: Density) -> int:
    """Those that cost what a draw of NUTS does. On few rows that is mostly its calls of Python."""
    return 16 + 500_000 // (len(density.rows) + 2000)


def _by_independence(
    density: Density, normal: Approximation, generator: Generator, chains: int, draws: int
) -> Chains | None:
    """Metropolis and Hastings's chain, whose proposals do not depend on where it is. None if they
    are too far from the posterior."""
    proposal, length = _Proposal(density, normal), WARM_UP + draws
    steps, most = _steps_needed(proposal.draw(generator, _PILOT)[1]), _most_steps(density)
    while True:
        # No pilot would come upon the far tail that a t prior can leave.
        if proposal.skews is None and (steps > 1 or density.prior.degrees.min() < math.inf):
            proposal = replace(proposal, skews=Skews.of(proposal.log_density, len(normal.centre)))
            steps = _steps_needed(proposal.draw(generator, 5 * _PILOT)[1])
        if steps > most:
            return None
        white, logs = zip(
            *(_chain(proposal, generator, length, int(steps)) for _ in range(chains)), strict=True
        )
        # A long run meets heavier points than the pilot did, and may then have to be longer still.
        if (needed := _steps_needed(np.concatenate(logs))) <= steps:
            return Chains(_placed(normal, np.array(white)[:, WARM_UP:]), "independence")
        advance("draws", -chains * length)
        steps = max(needed, min(2 * needed, most))


def _chain(
    proposal: _Proposal, generator: Generator, length: int, steps: int
) -> tuple[Floats, Floats]:
    """Its white draws, and the logarithms of all its proposals' weights."""
    kept, all_logs = [], []
    here, level = np.zeros(len(proposal.normal.centre)), -math.inf
    for start in range(0, length, _DRAWS_AT_ONCE):
        count = min(_DRAWS_AT_ONCE, length - start)
        white, logs = proposal.draw(generator, count * steps)
        for k, needed in enumerate((logs + generator.exponential(size=len(logs))).tolist()):
            if needed > level:
                here, level = white[k].copy(), logs[k]
            if (k + 1) % steps == 0:
                kept.append(here)
        all_logs.append(logs)
        advance("draws", count)
    return np.array(kept), np.concatenate(all_logs)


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
