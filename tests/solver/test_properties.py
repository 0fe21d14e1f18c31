import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import FAMILIES, logistic, logistic_distance, sample


@pytest.mark.parametrize("name", FAMILIES)
def test_invariances(name):
    family, y, x, _ = sample(name, "Log")
    rng = np.random.default_rng(0)
    order, counts, units = rng.permutation(400), rng.integers(0, 3, 400), [1e-9, 1.0, 1e12]
    plain, repeated = gf.GLM(y, x, family).fit(), np.repeat(np.arange(400), counts)
    for fit, expected, factor in [
        (gf.GLM(y[order], x[order], family).fit(), plain, 1),
        (gf.GLM(y, x * units, family).fit(), plain, units),
        (
            gf.GLM(y, x, family, freq_weights=counts).fit(),
            gf.GLM(y[repeated], x[repeated], family).fit(),
            1,
        ),
    ]:
        assert_allclose((fit.params * factor - expected.params) / expected.bse, 0, atol=2e-6)
        assert_allclose(fit.bse * factor, expected.bse, rtol=1e-6)
        assert_allclose([fit.llf, fit.df_resid], [expected.llf, expected.df_resid], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_of_the_response_and_the_weights(unit):
    family, y, x, _ = sample("Gamma", "Identity")
    fit = gf.GLM(y * unit, x, family, var_weights=np.full(400, unit)).fit()
    assert_allclose(fit.tvalues, gf.GLM(y, x, family).fit().tvalues, atol=1e-5)


@pytest.mark.parametrize("kind", ["plain", "sorted by y", "sorted by x", "rare column"])
def test_a_million_rows(kind):
    y, x = logistic(1_000_000, 4)
    if kind.startswith("sorted"):
        order = np.argsort(y if kind == "sorted by y" else x[:, 1])
        y, x = y[order], x[order]
    if kind == "rare column":
        rows = [1234, 500_001, 987_654]
        x[:, 3], y[rows] = 0, [0, 1, 1]
        x[rows, 3] = 1
    fit = gf.GLM(y, x, "binomial").fit()
    distance, errors = logistic_distance(y, x, fit.params)
    assert distance < 1e-6
    assert_allclose(fit.bse, errors, rtol=1e-6)


def test_iteration_limit():
    with pytest.warns(gf.ConvergenceWarning, match="maxiter=1"):
        fit = gf.GLM(*logistic(500, 4), "binomial").fit(maxiter=1)
    assert not fit.converged
    assert fit.fit_history["iteration"] == 1
