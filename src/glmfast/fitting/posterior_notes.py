"""What may be wrong with a posterior's draws."""

from __future__ import annotations

import numpy as np

from glmfast.errors import ConvergenceWarning, Note, listing
from glmfast.results.posterior import Posterior
from glmfast.solver.posterior.density import Density
from glmfast.solver.posterior.mode import Approximation

_HIGHEST_R_HAT, _FEWEST_EFFECTIVE = 1.01, 400


def posterior_notes(
    posterior: Posterior,
    normal: Approximation,
    density: Density,
    doubled: list[int],
    names: list[str],
) -> list[Note]:
    """`doubled` has the coefficients with a second mode."""
    notes = []
    if posterior.method == "laplace":
        text = "This is the normal approximation at the mode; method='sample' is exact."
        notes, texts = [Note(text)], _of_approximation(normal, density)
    else:
        texts = _of_chains(posterior, names, bool(np.isinf(density.family._ends).all()))
    if doubled:
        texts.append(
            f"The posterior has a second mode in {listing([repr(names[k]) for k in doubled])}, "
            "where the prior and the data disagree, and the draws may miss it. Use a wider prior."
        )
    return notes + [Note(text, ConvergenceWarning) for text in texts]


def _of_approximation(normal: Approximation, density: Density) -> list[str]:
    texts = [] if normal.converged else ["The mode was not reached. Raise maxiter, or give scale=."]
    root = normal.root[: density.width, : density.width]
    covariance = root @ root.T
    # Over a change of 1 in η a weight changes severalfold. The first test saves a read of X.
    is_relative = not density.family._link_power and covariance.diagonal().max() > 0.1
    is_wide = is_relative and density.rows.design.quadratic_forms(covariance).max() > 1
    if is_wide or (density.extra and normal.root[-1, -1] > 0.5):
        texts.append(
            "The data say little of some rows or of the dispersion, as with a rare level, and "
            "there the normal approximation is poor. Use method='sample'."
        )
    return texts


def _of_chains(posterior: Posterior, names: list[str], is_open: bool) -> list[str]:
    """`is_open` if every linear predictor gives a valid mean."""
    (r_hat, sizes, _), texts = posterior.sampling.T, []
    if posterior.n_divergent:
        texts.append(
            f"{posterior.n_divergent:,} of the transitions diverged, so the draws may miss a part "
            "of the posterior. Use narrower "
            f"priors{'' if is_open else ', or the log or logit link'}."
        )
    if (is_high := ~(r_hat <= _HIGHEST_R_HAT)).any():
        texts.append(
            f"R-hat is above {_HIGHEST_R_HAT} for "
            f"{listing([repr(names[k]) for k in np.flatnonzero(is_high)])}, so the chains do not "
            "agree yet. Raise draws, or use narrower priors."
        )
    if not sizes.min() >= _FEWEST_EFFECTIVE:
        texts.append(
            f"{names[np.argmin(sizes)]!r} has only {sizes.min():.0f} effective draws, and "
            f"intervals need about {_FEWEST_EFFECTIVE}. Raise draws."
        )
    return texts
