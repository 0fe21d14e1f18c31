"""A factor of many levels is eliminated first. The answers must be those of dense algebra."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from glmfast.solver.cholesky import Bordered, factorize


def table():
    rng = np.random.default_rng(0)
    columns = {"g": np.arange(8000) % 400, "x": rng.normal(size=8000), "z": rng.random(8000)}
    return pd.DataFrame(columns).assign(y=lambda t: rng.poisson(np.exp(1 + t["x"] / 3)))


@pytest.mark.parametrize("formula", ["y ~ x + C(g) + z", "y ~ 0 + C(g)"])
@pytest.mark.parametrize("shift", [0, 0.01])
def test_the_factorisation_against_numpy(formula, shift):
    x = gf.GLM.from_formula(formula, table()).exog
    factor, vector = factorize(x.T @ x, shift), x.T @ table()["y"].to_numpy()
    matrix = x.T @ x + shift * np.diag((x * x).sum(axis=0))
    assert isinstance(factor, Bordered) and factor.reliable
    solution, square = factor.solve(vector)
    assert_allclose(solution, np.linalg.solve(matrix, vector), atol=1e-9)
    assert_allclose(
        [square, factor.log_determinant], [solution @ vector, np.linalg.slogdet(matrix)[1]]
    )
    assert_allclose(factor.into_inverse(), np.linalg.inv(matrix), atol=1e-11)


def test_aliasing_and_separation_beside_a_large_factor():
    data = table().assign(size=lambda t: t["g"] % 7, y=lambda t: t["y"] * (t["g"] != 5))
    with pytest.warns(gf.RankWarning), pytest.warns(gf.SeparationWarning):
        fit = gf.glm("y ~ x + C(g) + size", data, "poisson")
    assert (fit.aliased, fit.separated) == (["size"], ["C(g)[T.5]"])
    rest = gf.glm("y ~ x + C(g)", data[data["g"] != 5], "poisson")
    x = rest.model.exog
    errors = np.sqrt(np.linalg.inv(x.T * rest.mu.to_numpy() @ x).diagonal())
    assert_allclose(fit.bse[rest.params.index], errors, rtol=1e-6)
    assert_allclose(fit.params[rest.params.index], rest.params, atol=1e-7)
