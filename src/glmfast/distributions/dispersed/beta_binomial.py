"""The beta-binomial distribution: successes whose chance varies between the rows as a beta."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy
from numpy.random import Generator

from glmfast._types import Floats, Mask
from glmfast.distributions.base import Tails
from glmfast.distributions.count_terms import rising_by_series
from glmfast.distributions.dispersed.base import PROPORTION_LINKS, Dispersed
from glmfast.families import Binomial, Family
from glmfast.solver.joint_problem import RowTerms, no_information
from glmfast.solver.rows import Rows


class BetaBinomial(Dispersed):
    """As in a binomial GLM the response is a proportion, and the trials are among the weights. So
    a row's terms are those of its count, divided by its trials."""

    name, title = "beta_binomial", "beta-binomial"
    link_names, parameter = PROPORTION_LINKS, "precision"
    meaning = (
        "the precision φ: two trials of a row have the correlation 1 / (1 + φ), so a positive one "
        "means less spread"
    )
    limits = "There the trials are independent, as family='binomial' has them, or else all alike."

    @property
    def is_proportion(self) -> bool:
        return True

    def mean_family(self) -> Family:
        return Binomial(self.link)

    def first_dispersions(self, rows: Rows, mu: Floats) -> list[float]:
        return [1.0, 4.0]

    def terms_of(self, rows: Rows, eta: Floats, information: bool) -> RowTerms:
        trials = _trials(rows)
        counts = np.rint([rows.response * trials, (1 - rows.response) * trials])
        chances = np.array([self.link.inverse(eta[0]), self.link._mirror().inverse(-eta[0])])
        chances, phi = np.maximum(chances, 1e-150), np.exp(eta[1].clip(-300, 300))
        (rising, first, second), whole = (
            rising_by_series(*pair) for pair in ((counts, chances * phi), (trials, phi))
        )
        ways = -np.log1p(trials) - scipy.special.betaln(*(counts + 1))
        log_likelihood = ways + np.sum(counts * np.log(chances) + rising, axis=0) - whole[0]
        # Of the logarithm of each chance, by the predictor.
        signs = np.array([[1], [-1]])
        slopes, pulls = signs * self.link.inverse_deriv(eta[0]) / chances, counts - first
        scores = np.array([np.sum(pulls * slopes, axis=0), whole[1] - first.sum(axis=0)])
        if not information:
            return RowTerms(log_likelihood / trials, scores / trials, no_information(eta))
        bends = signs * self.link.inverse_deriv2(eta[0]) / chances - slopes**2
        weights = [second * slopes**2 + pulls * bends, second * slopes, second - whole[2] / 2]
        return RowTerms(log_likelihood / trials, scores / trials, -np.sum(weights, axis=1) / trials)

    def variance(self, eta: Floats) -> Floats:
        """Of the chance that a row has, about its mean."""
        mu = self.mean(eta)
        return mu * (1 - mu) * scipy.special.expit(-eta[1])

    def unit_variances(self, rows: Rows, eta: Floats) -> Floats:
        """The part that the trials share does not average out over them."""
        mu = self.mean(eta)
        return mu * (1 - mu) + (_trials(rows) - 1) * self.variance(eta)

    def averaging_weights(self, rows: Rows) -> Floats:
        return rows.prior_weights

    def allows(self, response: Floats) -> Mask:
        return (response >= 0) & (response <= 1)

    def best_predictors(self, rows: Rows, eta: Floats) -> Floats:
        low, high = np.zeros(len(rows)), np.ones(len(rows))
        for _ in range(45):
            middle = self.link((low + high) / 2)
            rises = self.terms_of(rows, np.array([middle, eta[1]]), False).scores[0] > 0
            low, high = (
                np.where(rises, (low + high) / 2, low),
                np.where(rises, high, (low + high) / 2),
            )
        return middle

    def has_tails(self, rows: Rows) -> bool:
        return bool(_trials(rows).sum() <= 2e7)

    def tails_around(self, rows: Rows, eta: Floats) -> tuple[Tails, Tails]:
        """By the chances of all counts."""
        trials, sums = _trials(rows).astype(np.int64), np.zeros((3, len(rows)))
        for chunk in np.array_split(np.arange(len(rows)), 1 + trials.sum() // 500_000):
            owners = np.repeat(chunk, trials[chunk] + 1)
            counts = np.arange(len(owners)) - np.searchsorted(owners, owners)
            each = replace(rows.without_columns().take(owners), response=counts / trials[owners])
            chances = np.exp(trials[owners] * self.log_likelihoods(each, eta[:, owners]))
            sides = np.sign(counts - np.rint(rows.response * trials)[owners]).astype(np.int64)
            np.add.at(sums, (sides + 1, owners), chances)
        below, own, above = sums
        return (below, own + above), (below + own, above)

    def draw_one(self, generator: Generator, rows: Rows, eta: Floats) -> Floats:
        mu, phi, trials = self.mean(eta), np.exp(eta[1].clip(-30, 30)), _trials(rows)
        chances = generator.beta(*np.maximum([mu * phi, (1 - mu) * phi], 1e-300))
        return generator.binomial(trials.astype(np.int64), chances) / trials


def _trials(rows: Rows) -> Floats:
    """A row without any has no weight."""
    return np.maximum(np.rint(rows.variance_weights if rows.trials is None else rows.trials), 1)
