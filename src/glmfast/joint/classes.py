"""The likelihoods of a response that is one of several classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmfast._types import Floats
from glmfast.families import links
from glmfast.joint.likelihood import Terms, no_information, pairs


@dataclass(frozen=True)
class Multinomial:
    """A predictor for each class but the baseline: its log odds against that.

    The response is a class's predictor, or -1 for the baseline; or a share for each predictor.
    """

    concave = True

    def terms(self, response: Floats, eta: Floats, information: bool) -> Terms:
        shares = response.T if response.ndim == 2 else np.equal.outer(np.arange(len(eta)), response)
        chances, log_total = class_chances(eta)
        terms = Terms(
            np.einsum("kn,kn->n", shares, eta) - log_total, shares - chances, no_information(eta)
        )
        if not information:
            return terms
        weights = np.empty((len(pairs(len(eta))), eta.shape[1]))
        for row, (a, b) in zip(weights, pairs(len(eta)), strict=True):
            np.multiply(chances[a], (a == b) - chances[b], out=row)
        return terms._replace(information=weights)


def class_chances(eta: Floats) -> tuple[Floats, Floats]:
    """Of each class but the baseline; and minus the logarithm of the baseline's."""
    largest = eta.max(axis=0, initial=0) if not eta.max(initial=0) < 500 else 0.0
    odds = np.exp(eta - largest)
    total = odds.sum(axis=0) + np.exp(-largest)
    odds /= total
    return odds, np.log(total) + largest


@dataclass(frozen=True)
class Cumulative:
    """P(Y ≤ k) = F(threshold k − x'β). The predictors are those of a row's class and the one below.

    The response is the class, from 0.
    """

    link: links.Link
    n_classes: int

    concave = True

    def terms(self, response: Floats, eta: Floats, information: bool) -> Terms:
        inside = np.array([response < self.n_classes - 1, response > 0])
        chance = self.between(*np.where(inside, eta, [[np.inf], [-np.inf]]))
        signed = inside * np.array([[1.0], [-1.0]]) / chance
        scores = signed * self.link.inverse_deriv(eta)
        # Thresholds out of order give some class no chance, and step control then turns back.
        terms = Terms(np.log(chance), scores, no_information(eta))
        if not information:
            return terms
        own = scores**2 - signed * self.link.inverse_deriv2(eta)
        return terms._replace(information=np.array([own[0], scores[0] * scores[1], own[1]]))

    def between(self, upper: Floats, lower: Floats) -> Floats:
        """F(upper) − F(lower), from the tail in which that does not cancel."""
        mirror = links.LogLog() if isinstance(self.link, links.CLogLog) else self.link
        high, chance = lower > 0, np.empty(np.shape(lower))
        chance[~high] = self.link.inverse(upper[~high]) - self.link.inverse(lower[~high])
        chance[high] = mirror.inverse(-lower[high]) - mirror.inverse(-upper[high])
        return chance
