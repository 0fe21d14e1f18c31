"""Simulated data for every family and link."""

import numpy as np

import glmfast as gf

FAMILIES = {
    "Gaussian": {},
    "Binomial": {},
    "Poisson": {},
    "Gamma": {},
    "InverseGaussian": {},
    "NegativeBinomial": {"alpha": 0.5},
    "Tweedie": {"var_power": 1.5},
}
LINKS = [name for name in gf.families.links.__all__ if name not in ("Link", "Power")]
WEIGHTS = ["none", "freq_weights", "var_weights", "offset"]


def sample(family_name, link_name, weights="none", n=400):
    """The family, y, X and the model's further arguments, with an optimum inside the range."""
    rng = np.random.default_rng(1)
    link = getattr(gf.families.links, link_name)()
    x = gf.add_constant(rng.uniform(-1, 1, (n, 2)))
    level = link(0.4 if family_name == "Binomial" or link.inverse(50.0) <= 1 else 3.0)
    size = max(abs(level), 0.1)
    mu = link.inverse(level + size * x @ [0, 0.05, -0.05])
    draws = {
        "Gaussian": lambda: rng.normal(mu, 0.05),
        "Binomial": lambda: rng.random(n) < mu,
        "Gamma": lambda: rng.gamma(8, mu / 8),
        "InverseGaussian": lambda: rng.wald(mu, 10),
    }
    y = 1.0 * draws.get(family_name, lambda: rng.poisson(mu))()
    arguments = {
        "freq_weights": 1.0 * rng.integers(1, 4, n),
        "var_weights": 1.0 * rng.integers(1, 4, n),
        "offset": size * rng.uniform(-0.02, 0.02, n),
    }
    family = getattr(gf.families, family_name)(link, **FAMILIES[family_name])
    return family, y, x, {} if weights == "none" else {weights: arguments[weights]}


def logistic(n, p, seed=0):
    rng = np.random.default_rng(seed)
    x = gf.add_constant(rng.normal(size=(n, p - 1)))
    return 1.0 * (rng.random(n) < 1 / (1 + np.exp(-x @ rng.normal(size=p) / p**0.5))), x


def logistic_distance(y, x, params):
    """The distance to the optimum in standard errors, and those errors, by plain NumPy."""
    mu = 1 / (1 + np.exp(-x @ params))
    covariance = np.linalg.inv(x.T * (mu * (1 - mu)) @ x)
    score = x.T @ (y - mu)
    return np.sqrt(score @ covariance @ score), np.sqrt(covariance.diagonal())
