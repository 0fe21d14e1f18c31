"""Pearson's dispersion serves standard errors. The family's own distribution may need another."""

from __future__ import annotations

import math

from glmfast.errors import DataWarning, Note, warn
from glmfast.results.facts import Facts
from glmfast.results.parts import Parts


def dispersion_notes(facts: Facts, likeliest: float) -> list[Note]:
    """If the two differ by half, and by more than chance."""
    if not (facts.scale_estimated and facts.scale > 0 and likeliest > 0 and facts.df_resid > 0):
        return []
    spent = math.log(facts.n_observations / facts.df_resid)  # which only Pearson's allows for
    if abs(math.log(facts.scale / likeliest) - spent) < math.log(1.5) + 3 / facts.df_resid**0.5:
        return []
    text = (
        f"The dispersion is {facts.scale:.4g}, but the likelihood is highest at {likeliest:.4g}: "
        "the response's tail is not the family's. The first suits standard errors, but misleads in "
        "llf, prediction intervals, quantile residuals and simulations. For those, fit again with "
        f"scale={likeliest:.4g}."
    )
    return [Note(text, doubtful=True)]


def warn_of_dispersion(parts: Parts) -> None:
    """Before the family's distribution is used."""
    if parts.training is not None and parts.facts.scale_estimated:
        for note in dispersion_notes(parts.facts, parts.estimator.likeliest_dispersion):
            warn(note.text, DataWarning)
