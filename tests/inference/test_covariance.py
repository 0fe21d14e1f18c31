import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import glmfast as gf
from glmfast.fitting import cluster_sums
from tests.inference.reference import NAMES, R, fitted, model
from tests.samples import policies

DATA = policies()
# Several of the two-way covariances are indefinite, in R and statsmodels too.
pytestmark = pytest.mark.filterwarnings("ignore:The two-way clustered covariance is not positive")


@pytest.mark.parametrize("name", NAMES)
def test_against_rs_sandwich(name):
    groups = model(name)[1]
    for kind, expected in R[name]["errors"].items():
        ways = {"one_way": groups[0], "two_way": groups}
        options = (
            {"cov_type": "cluster", "cov_kwds": {"groups": ways[kind]}}
            if kind in ways
            else {"cov_type": kind}
        )
        assert_allclose(fitted(name, **options).bse, expected, rtol=1e-6, err_msg=kind)


@pytest.mark.parametrize("name", ["probit", "claims"])
def test_against_statsmodels(name):
    ours, groups = model(name)
    family = sm.families.Binomial(sm.families.links.Probit())
    family = family if name == "probit" else sm.families.Poisson()
    twin = sm.GLM(ours.endog, ours.exog, family, offset=ours._rows.offset)
    for options in (
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.asarray(groups[0])}},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.column_stack(groups)}},
    ):
        assert_allclose(ours.fit(**options).bse, twin.fit(tol=1e-13, **options).bse, rtol=1e-6)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_frequencies_and_aliased_columns(kind):
    options = {"cov_type": kind, "cov_kwds": {"groups": "firm"} if kind == "cluster" else None}
    repeated = gf.glm(
        "cost ~ x + a", DATA.loc[DATA.index.repeat(DATA["w"])], "gamma", link="log", **options
    )
    with pytest.warns(gf.RankWarning):
        fit = gf.glm(
            "cost ~ x + I(2 * x) + a", DATA, "gamma", link="log", freq_weights="w", **options
        )
    assert_allclose(fit.bse.dropna(), repeated.bse, rtol=1e-6)


def test_cluster_ids_of_any_kind():
    def errors(ids):
        return gf.glm("y ~ x", DATA, "poisson", cov_type="cluster", cov_kwds={"groups": ids}).bse

    firms = DATA["firm"].tolist()
    for ids in ([f"firm {k}" for k in firms], [2**70 + k for k in firms], DATA["firm"] + 2**62):
        assert_allclose(errors(ids), errors("firm"), rtol=1e-12)
    with pytest.raises(gf.InputError, match="at least two clusters"):
        errors(np.ones(600))
    few = gf.glm("y ~ x", DATA, "poisson", cov_type="cluster", cov_kwds={"groups": "a"})
    assert "only 3 clusters" in str(few.summary())


def test_a_text_hypothesis_against_car():
    test = fitted("probit", cov_type="HC3").wald_test("neuroticism = 2 * extraversion, sex[T.male]")
    assert test.statistic == pytest.approx(R["hypothesis"], rel=1e-6)


def test_sandwich_intervals_cover_on_overdispersed_counts():
    rng, covered = np.random.default_rng(0), {"nonrobust": [], "HC3": []}
    for _ in range(1000):
        x = rng.normal(size=400)
        y = rng.negative_binomial(1, 1 / (1 + np.exp(1 + 0.3 * x)))
        for kind, hits in covered.items():
            lower, upper = gf.GLM(y, gf.add_constant(x), "poisson").fit(cov_type=kind).conf_int()[1]
            hits.append(lower < 0.3 < upper)
    assert np.mean(covered["HC3"]) == pytest.approx(0.95, abs=0.021)  # three standard errors
    assert np.mean(covered["nonrobust"]) < 0.75


@pytest.mark.parametrize("form", ["table", "source", "sparse", "ill-conditioned"])
def test_many_clusters_and_a_wide_factor(form, monkeypatch):
    monkeypatch.setattr(cluster_sums, "_LARGEST_TABLE", 3000)
    rng = np.random.default_rng(0)
    zone, first, second = (rng.integers(0, count, 9000) for count in (230, 1500, 700))
    x = rng.normal(size=9000) + 1e6 * (form == "ill-conditioned")
    data = pd.DataFrame({"zone": zone, "i": first, "j": second, "x": x, "y": rng.normal(size=9000)})
    matrix = np.c_[np.ones(9000), np.eye(230)[zone, 1:], x - x.mean()]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.c_[first, second]}}
    expected = sm.OLS(data["y"], matrix).fit(**options).bse.to_numpy()
    with warnings.catch_warnings(action="ignore"):  # two ways are rarely definite
        if form == "sparse":
            fit = gf.GLM(data["y"], sparse.csr_array(matrix)).fit(**options)
        else:
            given = (lambda: [data[:4000], data[4000:]]) if form == "source" else data
            options["cov_kwds"] = {"groups": ["i", "j"]}
            fit = gf.glm("y ~ C(zone) + x", given, **options)
    assert_allclose(np.asarray(fit.bse)[1:], expected[1:], rtol=1e-7)
