"""Every family, link and kind of weight against statsmodels and R."""

import itertools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import FAMILIES, LINKS, WEIGHTS, sample

R = json.loads((Path(__file__).parents[1] / "reference/families.json").read_text())
CASES = list(itertools.product(FAMILIES, LINKS, WEIGHTS))
NUMBERS = """bse deviance null_deviance pearson_chi2 scale llf llnull aic bic_llf bic_deviance nobs
    df_model df_resid fittedvalues resid_response resid_pearson resid_deviance resid_working
    resid_anscombe""".split()  # noqa: SIM905


def assert_same(fit, reference, names=NUMBERS):
    assert_allclose((fit.params - reference.params) / reference.bse, 0, atol=1e-5)
    for name in names:
        assert_allclose(getattr(fit, name), getattr(reference, name), 1e-6, 1e-6, err_msg=name)


@pytest.mark.parametrize("case", [c for c in CASES if c[1] != "NegativeLog"], ids="-".join)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_statsmodels(case):
    family, y, x, arguments = sample(*case)
    theirs = getattr(sm.families, case[0])(
        getattr(sm.families.links, case[1])(), check_link=False, **FAMILIES[case[0]]
    )
    with warnings.catch_warnings(action="ignore"):
        start = [family.link(y.mean()), 0, 0]
        reference = sm.GLM(y, x, theirs, **arguments).fit(start, tol=1e-12, tol_criterion="params")
    assert_same(gf.GLM(y, x, family, **arguments).fit(), reference)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_r(case, every_kernel):
    family, y, x, arguments = sample(*case)
    fit, expected = gf.GLM(y, x, family, **arguments).fit(convention="r"), R["-".join(case)]
    assert_allclose((fit.params - expected["params"]) / expected["bse"], 0, atol=1e-6)
    assert_allclose(fit.bse, expected["bse"], rtol=1e-6)
    assert_allclose(fit.pvalues[2], expected["pvalue"], rtol=1e-4)
    for name in ("deviance", "null_deviance", "aic"):
        if expected[name] is not None:  # R has no AIC for Tweedie
            assert_allclose(getattr(fit, name), expected[name], rtol=1e-9, err_msg=name)


def test_simulated_counts():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=400), rng.normal(size=400)
    y = rng.poisson(np.exp(0.5 + 0.8 * x1 - 0.4 * x2))
    fit = gf.GLM(y, gf.add_constant(np.c_[x1, x2]), "poisson").fit()
    assert_allclose(fit.params, [0.455758, 0.797191, -0.381559], atol=5e-7)
    assert_allclose(fit.bse, [0.043810, 0.034906, 0.032762], atol=5e-7)
    assert_allclose([fit.deviance, fit.aic], [425.8361, 1250.1112], atol=5e-5)


def test_a_statsmodels_script_runs():
    _, y, x, _ = sample("Poisson", "Log")
    frame = pd.DataFrame(x[:, 1:], np.arange(len(y))[::-1], ["a", "b"])
    exposure = 1 + x[:, 1] ** 2

    def script(library):
        design, family = library.add_constant(frame), library.families.Poisson()
        model = library.GLM(
            pd.Series(y, frame.index), design, family, None, exposure, missing="none"
        )
        fit = model.fit(method="IRLS", disp=False, tol=1e-10)
        table = fit.get_prediction(design[:5], exposure=exposure[:5]).summary_frame()
        return [
            *(fit.params["a"], fit.conf_int()[0], fit.cov_params().loc["a"], fit.pseudo_rsquared()),
            *(fit.predict(design, exposure=exposure), table[["mean", "mean_se", "mean_ci_upper"]]),
            *(fit.t_test("a = 2 * b").pvalue, fit.f_test("a = 0, b = 1").fvalue),
        ]

    for ours, theirs in zip(script(gf), script(sm), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6)


def test_binomial_forms_agree():
    rng = np.random.default_rng(0)
    x, trials = gf.add_constant(rng.normal(size=50)), rng.integers(1, 9, 50)
    wins = rng.binomial(trials, 0.4)
    counts = np.c_[wins, trials - wins]
    reference = sm.GLM(counts, x, sm.families.Binomial()).fit(tol=1e-13)
    names = [name for name in NUMBERS if name not in ("resid_working", "resid_response")]
    assert_same(gf.GLM(counts, x, "binomial").fit(), reference, [*names, "resid_response"])
    assert_same(gf.GLM(wins / trials, x, "binomial", var_weights=trials).fit(), reference, names)


@pytest.mark.parametrize("ways", [0, 1, 2])
def test_robust_covariance(ways):
    family, y, x, _ = sample("Gamma", "Log")
    groups = np.random.default_rng(0).integers(0, 40, (len(y), 2))
    chosen = {"cov_type": "cluster", "cov_kwds": {"groups": groups[:, :ways].squeeze()}}
    chosen = chosen if ways else {"cov_type": "HC0"}
    reference = sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-13, **chosen)
    assert_allclose(gf.GLM(y, x, family).fit(**chosen).bse, reference.bse, rtol=1e-6)


@pytest.mark.parametrize("kind", ["HC1", "HC2", "HC3"])
def test_leverage_corrections_equal_those_of_least_squares(kind):
    _, y, x, _ = sample("Gaussian", "Identity")
    assert_allclose(gf.GLM(y, x).fit(cov_type=kind).bse, sm.OLS(y, x).fit(cov_type=kind).bse)


def test_null_model_without_an_intercept():
    _, y, x, _ = sample("Poisson", "Log")
    model = gf.GLM(y, x[:, 1:], "poisson")
    for convention, mean, df_model in [("statsmodels", y.mean(), 1), ("r", 1.0, 2)]:
        fit = model.fit(convention=convention)
        assert_allclose(fit.null_deviance, sm.families.Poisson().deviance(y, np.full(400, mean)))
        assert fit.df_model == df_model
