"""Each kind of model beside its naive twin: the same distribution, written with scipy."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import glmfast as gf

TERMS = "x + g + noise"


def _table(n=500):
    rng = np.random.default_rng(4)
    x, g = rng.gamma(4, 0.25, n), rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2])
    eta = 0.8 * x + 0.5 * (g == "b") - 0.4 * (g == "c")
    counts, mean = rng.poisson(np.exp(eta)), special.expit(eta - 1)
    precision = np.exp(1 + x)
    columns = {
        "counts": counts,
        "inflated": counts * (rng.random(n) > special.expit(0.5 - 1.5 * x)),
        "event": 1.0 * (rng.random(n) < mean),
        "grade": np.digitize(2 * eta + rng.logistic(size=n), [1, 2.5]),
        "share": rng.beta(mean * precision, (1 - mean) * precision),
    }
    table = pd.DataFrame({"x": x, "g": g, "noise": rng.normal(size=n), **columns})
    return table.assign(wait=np.exp(eta) * rng.weibull(1.5, n))


DATA = _table()


def design(data):
    columns = np.ones(len(data)), data["x"], data["g"] == "b", data["g"] == "c", data["noise"]
    return np.column_stack(columns).astype(float)


class Discrete:
    """By a table of chances, with a row for each value from 0."""

    def __init__(self, chances, classes=False):
        self.chances, self.classes = chances, classes
        self.values = np.arange(len(chances))[:, None]

    def mean(self):
        return self.chances.T if self.classes else (self.values * self.chances).sum(axis=0)

    def var(self):
        if self.classes:
            return self.mean() * (1 - self.mean())
        return (self.values**2 * self.chances).sum(axis=0) - self.mean() ** 2

    def logpdf(self, y):
        return np.log(self.chances[y.astype(int), np.arange(len(y))])

    def cdf(self, y):
        return (self.chances * (self.values <= y)).sum(axis=0)


def _poisson(eta):
    return stats.poisson.pmf(np.arange(60)[:, None], np.exp(eta))


def poisson(b, x):
    return Discrete(_poisson(x @ b))


def logistic(b, x):
    return Discrete(special.expit([-x @ b, x @ b]))


def multinomial(b, x):
    return Discrete(special.softmax([0 * x[:, 0], x @ b[:5], x @ b[5:]], axis=0), True)


def ordinal(b, x):
    below = special.expit(b[4:, None] - x[:, 1:] @ b[:4])
    return Discrete(np.diff(below, axis=0, prepend=0, append=1), True)


def zero_inflated(b, x):
    excess = special.expit(x[:, :2] @ b[5:])
    chances = (1 - excess) * _poisson(x @ b[:5])
    chances[0] += excess
    return Discrete(chances)


def hurdle(b, x):
    positive, chances = special.expit(x[:, :2] @ b[5:]), _poisson(x @ b[:5])
    chances *= positive / (1 - chances[0])
    chances[0] = 1 - positive
    return Discrete(chances)


def beta(b, x):
    mean, precision = special.expit(x @ b[:5]), np.exp(x[:, :2] @ b[5:])
    return stats.beta(mean * precision, (1 - mean) * precision)


def weibull(b, x):
    return stats.weibull_min(np.exp(-b[5]), scale=np.exp(x @ b[:5]))


def _ridge(formula, family):
    return gf.elastic_net(gf.GLM.from_formula(formula, DATA, family), [0.05], l1_ratio=0).at(0.05)


# The response, the twin, and how to fit a formula with a second one.
_MODELS = {
    "glm": ("counts", poisson, lambda f, _, **o: gf.glm(f, DATA, "poisson", **o)),
    "glm of events": ("event", logistic, lambda f, _: gf.glm(f, DATA, "binomial")),
    "penalized": ("counts", poisson, lambda f, _: _ridge(f, "poisson")),
    "penalized of events": ("event", logistic, lambda f, _: _ridge(f, "binomial")),
    "multinomial": ("grade", multinomial, lambda f, _, **o: gf.multinomial(f, DATA, **o)),
    "ordinal": ("grade", ordinal, lambda f, _, **o: gf.ordinal(f, DATA, **o)),
    "zero_inflated": (
        "inflated",
        zero_inflated,
        lambda f, z, **o: gf.zero_inflated(f, DATA, zero=z, **o),
    ),
    "hurdle": ("inflated", hurdle, lambda f, z, **o: gf.hurdle(f, DATA, zero=z, **o)),
    "survival": ("wait", weibull, lambda f, _, **o: gf.survival(f, DATA, **o)),
    "distributional": (
        "share",
        beta,
        lambda f, z, **o: gf.distributional(f, DATA, "beta", z, **o),
    ),
}


@dataclass(frozen=True)
class Twin:
    name: str

    def refit(self, terms=TERMS, second="~ x", **options):
        response, _, fit = _MODELS[self.name]
        return fit(f"{response} ~ {terms}", second, **options)

    @property
    def fit(self):
        return _fit(self.name)

    @property
    def y(self):
        return DATA[_MODELS[self.name][0]].to_numpy(float)

    @property
    def params(self):
        """The fit lists a factor's columns after x, as `design` does."""
        return self.fit.params.to_numpy()

    @property
    def has_classes(self):
        return self.name in ("multinomial", "ordinal")

    def at(self, params=None, data=DATA):
        x = data if isinstance(data, np.ndarray) else design(data)
        return _MODELS[self.name][1](self.params if params is None else params, x)

    @property
    def mean(self):
        return self.at().mean()

    @property
    def observed(self):
        return 1.0 * (self.y[:, None] == np.arange(3)) if self.has_classes else self.y

    def llf(self, params=None):
        return self.at(params).logpdf(self.y).sum()

    def profile(self, position, value):
        """The highest log-likelihood with one parameter held."""
        free = np.delete(np.arange(len(self.params)), position)
        root = np.linalg.cholesky(self.covariance[np.ix_(free, free)])

        def loss(step):
            params = self.params.copy()
            params[position], params[free] = value, params[free] + root @ step
            return -self.llf(params)

        return -optimize.minimize(loss, np.zeros(len(free)), tol=1e-3).fun

    @property
    def covariance(self):
        return _covariance(self.name)

    def errors_of(self, function):
        """By the delta method."""
        slopes = derivatives(lambda params: np.ravel(function(params)), self.params)
        return np.sqrt(np.einsum("ia,ij,ja->a", slopes, self.covariance, slopes))


def derivatives(function, point, step=1e-4):
    shifts = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in shifts]) / (2 * step)


@cache
def _fit(name):
    return Twin(name).refit()


@cache
def _covariance(name):
    twin = Twin(name)
    return np.linalg.inv(-derivatives(lambda b: derivatives(twin.llf, b), twin.params))
