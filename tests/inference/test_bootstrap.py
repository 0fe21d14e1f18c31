import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import glmfast as gf
from glmfast.design import memory
from tests.samples import policies

DATA = policies()


def test_a_replicate_is_the_fit_of_the_resampled_rows():
    fit = gf.glm("y ~ x", DATA, "poisson", exposure="years")
    draws = gf.bootstrap(fit, 3, seed=7).draws.to_numpy()
    for draw, seed in zip(draws, np.random.SeedSequence(7).spawn(3), strict=True):
        rows = DATA.iloc[np.random.default_rng(seed).integers(0, 600, 600)]
        twin = sm.GLM(
            rows["y"], sm.add_constant(rows["x"]), sm.families.Poisson(), exposure=rows["years"]
        )
        assert_allclose(draw, twin.fit().params, rtol=1e-7)


@pytest.mark.parametrize("kind", ["cases", "clusters", "parametric"])
def test_the_spread_matches_the_covariance_that_it_estimates(kind):
    shared = np.exp(np.random.default_rng(0).normal(0, 0.4, 40))[DATA["firm"]]
    options = {
        "cases": {"cov_type": "HC0"},
        "clusters": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        "parametric": {},
    }[kind]
    data = DATA.assign(cost=DATA["cost"] * shared)
    fit = gf.glm("cost ~ x + c", data, "gamma", link="log", freq_weights="w", **options)
    result, again = (gf.bootstrap(fit, 2000, kind, seed=1, threads=n) for n in (1, 3))
    assert_array_equal(result.draws, again.draws)
    assert_allclose(result.bse, fit.bse, rtol=0.07)


@pytest.mark.parametrize(
    ("response", "family"),
    [("sold", "binomial"), ("y", "poisson"), ("firm", "negative_binomial"), ("cost", "gaussian"),
     ("cost", "inverse_gaussian"), ("I(y * cost)", gf.families.Tweedie(var_power=1.5))],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:The dispersion is")
def test_parametric_draws_have_the_familys_variance(response, family):
    fit = gf.glm(f"{response} ~ 1", DATA, family, var_weights="w")
    assert_allclose(gf.bootstrap(fit, 400, "parametric", seed=0).bse, fit.bse, rtol=0.11)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_of_a_mean_against_scipy(method):
    values = DATA["cost"][:40].to_numpy() ** 2
    result = gf.bootstrap(gf.glm("y ~ 1", {"y": values}), 2000, seed=0)
    earlier = type("Result", (), {"bootstrap_distribution": result.draws.to_numpy()[:, 0]})
    expected = stats.bootstrap(
        [values], np.mean, n_resamples=0, method=method, bootstrap_result=earlier
    )
    assert_allclose(result.conf_int(method=method).iloc[0], expected.confidence_interval, rtol=1e-7)


def test_failed_replicates_are_counted():
    data = DATA.assign(rare=DATA.index == DATA["y"].idxmax())
    with pytest.warns(gf.ConvergenceWarning, match="of 300 replicates"):
        result = gf.bootstrap(gf.glm("y ~ x + rare", data, "poisson"), 300, seed=0)
    assert result.n_failed == result.draws["x"].isna().sum() == pytest.approx(300 / np.e, abs=25)
    assert result.conf_int().notna().all(axis=None)
    with pytest.raises(gf.InputError, match="no known distribution"):
        gf.bootstrap(gf.glm("y ~ x", DATA, "quasipoisson"), kind="parametric")


def test_too_many_draws_are_refused_before_the_work(monkeypatch):
    fit = gf.glm("y ~ x + b", DATA, "poisson")
    with pytest.raises(gf.InputError, match="the limit is 10,000,000"):
        gf.bootstrap(fit, 10**12)
    monkeypatch.setattr(memory, "_memory_limit", lambda: 1e9)
    with pytest.raises(gf.InputError, match=r"5 coefficients would need at least 1\.2 GB"):
        gf.bootstrap(fit, 10**7)
