import warnings

import numpy as np
import pytest

import glmfast as gf
from tests.solver.awkward import KINDS, deviance, lowest_deviance_near, problem
from tests.test_sweep import amounts, table


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
def test_the_default_start_reaches_an_optimum(kind):
    for seed in range(25):
        arguments = problem(kind, seed)
        fit = gf.GLM(**arguments).fit()
        reached = deviance(fit.params, **arguments)
        assert fit.converged, seed
        assert fit.deviance == pytest.approx(reached, rel=1e-8), seed
        assert reached - lowest_deviance_near(fit, arguments) < 1e-6, seed


@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
@pytest.mark.filterwarnings("ignore:Single rows pull")
@pytest.mark.parametrize("seed", [71, 78, 96, 288])
def test_no_other_start_does_better_beside_a_far_row(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.5, n := int(rng.choice([12, 25, 80, 300])))
    x[0] *= 300 if seed % 3 == 0 else 1
    level, y = rng.choice(4, n, p=[0.5, 0.3, 0.15, 0.05]), rng.gamma(1, x**0.3)
    X = np.column_stack([np.ones(n), x, *(level == k for k in np.unique(level)[1:])])
    model = gf.GLM(y, X, gf.families.Gaussian("log"))
    reached = model.fit().deviance
    for rows in rng.choice(n, (30, X.shape[1])):
        start = np.linalg.lstsq(X[rows], np.log(y[rows]), rcond=None)[0]
        if (X @ start).max() < 30:
            with warnings.catch_warnings(action="ignore"):
                assert model.fit(start_params=start).deviance > reached * (1 - 1e-6)


@pytest.mark.parametrize("seed", [22, 84, 102, 115, 157])
def test_a_fit_that_may_have_missed_its_lowest_minimum_says_so(seed):
    # On these tables a long search from random starts beat a short one.
    rng = np.random.default_rng([seed, 77])
    data, eta = table(rng)
    data["y"] = amounts(rng, np.exp(eta))
    with pytest.warns(gf.DataWarning, match="several minima"):
        gf.glm("y ~ x + z + g", data, "inverse_gaussian", link="log")


@pytest.mark.parametrize("family", ["gaussian", "inverse_gaussian"])
def test_a_true_model_raises_no_doubt_of_its_minimum(family):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mean = np.exp(1 + (x := rng.uniform(size=40)))
        y = rng.normal(mean, 0.5) if family == "gaussian" else rng.wald(mean, 20)
        assert gf.glm("y ~ x", {"y": y, "x": x}, family, link="log").notes == []
