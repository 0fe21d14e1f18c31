"""Working sets too wide for a matrix, with nearly a coefficient for each row."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import glmfast as gf
from glmfast.penalized import curvature, descent, products
from tests.penalized.optimality import assert_optimal

ROWS = 70


@pytest.fixture(params=["gradients", "conjugate gradients", "factors"])
def each_method(request, monkeypatch):
    """Small models take the way of large ones."""
    monkeypatch.setattr(descent, "_LARGEST_MATRIX", 30)
    if request.param != "gradients":
        monkeypatch.setattr(products, "_GRADIENT_STEPS", 20)
        cost = 0 if request.param == "factors" else 1000
        monkeypatch.setattr(curvature, "_cost_of_factor", lambda _: cost)


def response(family, rng, n=ROWS):
    draws = {"gaussian": rng.normal, "poisson": rng.poisson, "gamma": rng.exponential}
    draws["inverse_gaussian"] = partial(rng.wald, 1)
    return 1.0 * (rng.random(n) < 0.4) if family == "binomial" else draws[family](2, size=n)


@pytest.mark.parametrize(
    ("family", "link", "layout", "l1_ratio"),
    [
        ("gaussian", None, "sparse", 1),
        ("gamma", "log", "sparse", 0.9),
        ("inverse_gaussian", "log", "sparse", 1),
        ("binomial", "probit", "dense", 1),
        ("poisson", None, "factors", 1),
        ("poisson", None, "dense", 0),
        ("gaussian", None, "dense", 0.01),
    ],
)
def test_the_optimum_is_reached(family, link, layout, l1_ratio, each_method):
    rng = np.random.default_rng(0)
    y, weights = response(family, rng), rng.uniform(1, 2, ROWS)
    given = {"family": family, "link": link, "var_weights": weights}
    if layout == "factors":
        table = pd.DataFrame(rng.integers(0, 55, (ROWS, 3)), columns=list("abc")).assign(y=y)
        model = gf.GLM.from_formula("y ~ C(a) + C(b) + C(c)", table, **given)
    else:
        x = rng.random((ROWS, 200)) + rng.random((ROWS, 1))
        if layout == "sparse":
            x *= rng.random(x.shape) < 0.04
            x = sparse.csr_array(x[:, x.any(axis=0)])
        model = gf.GLM(y, gf.add_constant(x), **given)
    path = gf.elastic_net(model, [0.008], l1_ratio)
    assert path.converged and path.table["nonzero"].iloc[0] > ROWS / 2
    assert_optimal(path, model.exog, y, model.family, weights)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_path_under_a_strong_ridge_is_optimal(family, each_method):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(ROWS, 300)) + 0.8 * rng.normal(size=(ROWS, 1))
    model = gf.GLM(y := response(family, rng), gf.add_constant(x), family)
    path = gf.elastic_net(model, [10, 6, 4, 2, 1], 0.005)
    assert path.converged and path.table["nonzero"].max() > 2 * ROWS
    assert_optimal(path, model.exog, y, model.family, np.ones(ROWS))


def test_a_lasso_of_more_than_1500_coefficients():
    rng, n, alpha = np.random.default_rng(3), 1900, 1.5e-4
    x = sparse.random_array((n, 25_000), density=1e-3, format="csr", random_state=rng)
    y = rng.normal(size=n)
    (found,) = gf.elastic_net(gf.GLM(y, x), [alpha], standardize=False).params.to_numpy()
    pulls = x.T @ (y - x @ found) / (n * alpha)
    assert np.count_nonzero(found) > 1500
    assert np.all(np.abs(pulls - np.sign(found)) <= (found == 0) + 1e-4)
