"""Seeded small problems on which plain IRLS often fails, and an independent optimiser for them."""

import numpy as np
from scipy import optimize

import glmfast as gf

KINDS = [
    *("log-binomial", "identity-poisson", "sqrt-poisson", "identity-gamma", "inverse-gamma"),
    *("wide-gamma", "log-gaussian", "far-logit", "far-cloglog", "huge-counts", "huge-offset"),
    "tiny-response",
]


def problem(kind, seed, n=60):
    """The arguments of a GLM."""
    rng = np.random.default_rng(seed)
    x = gf.add_constant(rng.uniform(0, 1, (n, 2)))
    t, offset = x[:, 1:] @ [0.7, 0.3], None
    if kind.startswith("far"):
        y, family, link = 1.0 * (rng.random(n) < t), "binomial", kind[4:]
        x[0, 1], y[0] = 10 ** rng.uniform(1, 4), 0
    elif kind == "huge-offset":
        y, family, link = rng.poisson(3 * t), "poisson", "log"
        offset = 300 + rng.normal(size=n) * 10 ** rng.uniform(0, 1.3)
    else:
        y, family, link = {
            "log-binomial": (rng.random(n) < np.minimum(1, np.exp(2 * t - 1.4)), "binomial", "log"),
            "identity-poisson": (rng.poisson(6 * t**3), "poisson", "identity"),
            "sqrt-poisson": (rng.poisson(9 * t**6), "poisson", "sqrt"),
            "identity-gamma": (rng.gamma(1, 0.01 + t**3), "gamma", "identity"),
            "inverse-gamma": (rng.gamma(0.5, np.exp(6 * t)), "gamma", "inverse"),
            "wide-gamma": (10 ** rng.uniform(-5, 5, n), "gamma", "log"),
            "log-gaussian": (rng.normal(np.exp(3 * t - 1), 1.5), "gaussian", "log"),
            "huge-counts": (rng.poisson(1e9 * np.exp(t)), "poisson", "log"),
            "tiny-response": (1e-8 * rng.gamma(2, np.exp(t)), "gamma", "identity"),
        }[kind]
    return {"endog": 1.0 * y, "exog": x, "family": family, "link": link, "offset": offset}


def deviance(beta, endog, exog, family, link, offset):
    """In extended precision, and sharing no code with glmfast."""
    y, eta = endog.astype(np.longdouble), exog.astype(np.longdouble) @ beta
    eta = eta if offset is None else eta + offset
    if link in ("sqrt", "identity", "inverse") and eta.min() < 0:
        return np.inf
    with np.errstate(all="ignore"):
        if family == "binomial":
            success, failure = {
                "log": (eta if eta.max() <= 0 else np.nan, np.log(-np.expm1(eta))),
                "logit": (-np.logaddexp(0, -eta), -np.logaddexp(0, eta)),
                "cloglog": (np.log(-np.expm1(-np.exp(eta))), -np.exp(eta)),
            }[link]
            half = -np.where(y == 1, success, failure)
        else:
            mu = {"log": np.exp(eta), "identity": eta, "sqrt": eta**2, "inverse": 1 / eta}[link]
            half = {
                "gaussian": (y - mu) ** 2 / 2,
                "poisson": np.where(y > 0, y * np.log(y / mu), 0) - y + mu,
                "gamma": y / mu - 1 - np.log(y / mu),
            }[family]
    return float(np.nan_to_num(2 * half.sum(), nan=np.inf, posinf=np.inf))


def lowest_deviance_near(fit, arguments):
    """What SLSQP, with the edges as constraints, can still gain from a fit."""
    beta, scales = fit.params, np.minimum(fit.bse, np.abs(fit.params).max())
    inward = {"identity": 1, "sqrt": 1, "inverse": 1}.get(arguments["link"], 0)
    inward -= (arguments["family"], arguments["link"]) == ("binomial", "log")
    room = {"type": "ineq", "fun": lambda z: inward * arguments["exog"] @ (beta + scales * z)}
    seen = [deviance(beta, **arguments)]

    def loss(z):
        seen.append(deviance(beta + scales * z, **arguments))
        return min(seen[-1], seen[0] + 1e3)

    options = {"ftol": 1e-13, "maxiter": 30}
    optimize.minimize(
        loss, 0 * beta, method="SLSQP", constraints=[room] if inward else [], options=options
    )
    return min(seen)
