"""Each shortcut is taken where it should be, and ends where plain Newton steps end."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from glmfast.solver import solve, warmup
from tests.samples import WEIGHTS, logistic, policies, sample


def with_and_without(module, shortcut, fit):
    taken, real = [], getattr(module, shortcut)

    def spy(*arguments):
        taken.append(real(*arguments))
        return taken[-1]

    with mock.patch.object(module, shortcut, spy):
        fast = fit()
    with mock.patch.object(module, shortcut, return_value=None):
        plain = fit()
    assert taken[0] is not None
    assert_allclose((fast.params - plain.params) / plain.bse, 0, atol=2e-6)
    assert_allclose(fast.bse, plain.bse, rtol=1e-6)
    assert_allclose([fast.deviance, fast.llf], [plain.deviance, plain.llf], rtol=1e-7)
    return fast, plain


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("name", ["Binomial", "Poisson", "Gamma", "NegativeBinomial", "Tweedie"])
def test_a_small_fit_in_compiled_code(name, weights):
    family, y, x, arguments = sample(name, "Probit" if name == "Binomial" else "Log", weights)
    with_and_without(solve, "solve_small", gf.GLM(y, x, family, **arguments).fit)


@pytest.mark.parametrize(
    ("response", "family", "arguments"),
    [
        ("sold", "binomial", {"freq_weights": "w"}),
        ("y", "poisson", {"exposure": "years", "var_weights": "w"}),
        ("cost", "gamma", {"link": "log", "exposure": "k"}),
    ],
)
def test_rows_merged_into_cells(response, family, arguments):
    data = policies(40_000)
    fast, _ = with_and_without(
        solve, "merged_rows", lambda: gf.glm(f"{response} ~ a * b + c", data, family, **arguments)
    )
    assert len(fast.fit_history["deviance"]) == 1  # the one pass over all rows


def test_a_rare_indicator_does_not_spoil_the_warm_start():
    y, x = logistic(200_000, 8)
    x[:, -1] = np.random.default_rng(1).random(len(y)) < 1.5e-4
    fast, plain = with_and_without(warmup, "sample_of", gf.GLM(y, x, "binomial").fit)
    assert fast.fit_history["iteration"] <= plain.fit_history["iteration"]


def skewed_table(n=150_000):
    rng = np.random.default_rng(3)
    shares = 1 / np.arange(1, 41) ** 1.7
    table = {f"f{k}": rng.choice(40, n, p=shares / shares.sum()) for k in range(3)}
    table |= {"x": rng.lognormal(0, 0.6, n), "years": rng.uniform(0.1, 1, n)}
    mean = 0.4 * table["years"] * np.exp(np.sin(table["f0"]) / 2) * table["x"] ** 0.2
    counts = rng.poisson(mean * rng.gamma(2, 0.5, n))
    return table | {"y": counts, "cost": rng.gamma(counts * 1.5, 100)}


@pytest.mark.parametrize(
    ("response", "family"), [("y", "poisson"), ("y", "negative_binomial"), ("cost", "tweedie")]
)
def test_rare_levels_and_a_far_tail_are_all_in_the_sample(response, family):
    formula = f"{response} ~ C(f0) + C(f1) + C(f2) + bs(x, df=5)"
    model = gf.GLM.from_formula(formula, skewed_table(), family, exposure="years")
    fast, plain = with_and_without(warmup, "sample_of", model.fit)
    assert len(fast.fit_history["deviance"]) <= 2
    assert_allclose(fast.shape_se, plain.shape_se, rtol=1e-4)
    assert_allclose(fast.family._variance.shape, plain.family._variance.shape, rtol=1e-6)
