"""Each expression is evaluated on statsmodels and on its mirror, and must have the same shape."""

import pickle
import subprocess
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api
import statsmodels.formula.api
from numpy.testing import assert_allclose

import glmfast as gf
import glmfast.compat.api as sm
import glmfast.compat.formula.api as smf
from glmfast.compat.tools import sm_exceptions
from tests.samples import policies

DATA = policies().assign(said=lambda d: d["sold"], sold=lambda d: 1 * (d["sold"] == "yes"))
DATA.index += 100
MODELS = {
    "poisson": "smf.glm('y ~ x + a + bs(z, 4)', d, family=f.Poisson(), exposure=d.years).fit()",
    "text": "smf.glm('said ~ x + C(k)', d, family=f.Binomial()).fit(cov_type='HC0')",
    "gamma": "smf.glm('cost ~ x * a', d, family=f.Gamma(f.links.Log()), var_weights=d.w).fit()",
    "arrays": "sm.GLM(d.y.to_numpy(), X.to_numpy(), f.NegativeBinomial()).fit(tol=1e-12)",
    "logit": "smf.logit('sold ~ x + a', d).fit(disp=0)",
    "probit": "sm.Probit(d.sold, X).fit(disp=0)",
    "counts": "sm.Poisson(d.y, X, exposure=d.years).fit(disp=0)",
    "nb2": "smf.negativebinomial('y ~ x + a', d).fit(method='newton', disp=0)",
}
QUESTIONS = [
    *("r.params", "r.bse", "r.pvalues", "r.conf_int(0.1)", "r.cov_params()", "r.fittedvalues"),
    *("r.llf", "r.llnull", "r.aic", "r.df_model", "r.df_resid", "r.resid_pearson", "r.predict()"),
    *("r.model.loglike(p)", "r.model.score(1.1 * p)", "r.model.hessian(p)"),
    "r.get_prediction(r.model.exog, transform=False).summary_frame()",
    "r.t_test(np.eye(len(p))[1]).pvalue",
    "r.wald_test_terms(scalar=True).table.astype(float)",
    "r.summary2().tables[1]",
    "r.get_influence().hat_matrix_diag",
]


def run(code, library, **names):
    ours = library == "ours"
    own = {"sm": sm if ours else statsmodels.api, "smf": smf if ours else statsmodels.formula.api}
    own |= {"f": own["sm"].families, "d": DATA, "X": own["sm"].add_constant(DATA[["x", "z"]])}
    with warnings.catch_warnings(action="ignore"):
        return eval(code, {"np": np, **own, **names})


@cache
def fitted(model, library):
    return run(MODELS[model], library)


def assert_alike(found, expected, tolerance=2e-5):
    assert np.shape(found) == np.shape(expected)
    if isinstance(expected, pd.Series | pd.DataFrame):
        assert [list(own) for own in found.axes] == [list(own) for own in expected.axes]
    else:
        assert not isinstance(found, pd.Series | pd.DataFrame)
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize(
    ("model", "question"),
    # statsmodels has no influence for its negative binomial.
    [(m, q) for m in MODELS for q in QUESTIONS if m != "nb2" or "influence" not in q],
)
def test_the_same_answers(model, question):
    results = {library: fitted(model, library) for library in ("ours", "theirs")}
    params = np.asarray(results["theirs"].params)
    assert_alike(*(run(question, library, r=r, p=params) for library, r in results.items()))


@pytest.mark.parametrize(
    "code",
    [
        "smf.logit('sold ~ x + a', d).fit(disp=0).get_margeff(dummy=True).summary_frame()",
        "sm.Poisson(d.y, X).fit(disp=0).get_margeff('mean', 'eyex').margeff_se",
        "sm.GLM(d.y, X, f.Poisson()).fit_constrained('x = z + 0.1').bse",
        "sm.GLM(d.y, X, f.Poisson()).fit().score_test(d[['k']].to_numpy())[1]",
        "sm.GLM(d.y, X, f.Poisson()).fit_regularized(alpha=0.05, cnvrg_tol=1e-12).params",
        "sm.GLM(d.y, X, f.Poisson()).fit_regularized(alpha=0.05, refit=True).params",
        "sm.GLM(d.cost, X, f.Gamma(f.links.Log())).fit_constrained('x = 0').score_test()[0]",
        "sm.GLM(d.cost, X, f.Gamma(f.links.Log())).fit(cov_type='HC0').normalized_cov_params",
        "sm.Probit(d.sold, X).fit(cov_type='HC0', disp=0).normalized_cov_params",
        "sm.GLM(d.y, X, f.Poisson()).fit(cov_type='cluster', cov_kwds={'groups': d.k}).bse",
        "smf.glm('y ~ a + x', d, family=f.Poisson()).fit().predict(d.assign(x=d.x.where(d.k > 0)))",
    ],
)
def test_the_same_further_answers(code):
    assert_alike(run(code, "ours"), run(code, "theirs"), 1e-4)


def test_a_ridge_is_at_the_optimum_of_statsmodels_objective():
    ours, theirs = (run("sm.GLM(d.x + d.z + d.k, X)", own) for own in ("ours", "theirs"))
    params = ours.fit_regularized(alpha=0.05, L1_wt=0).params
    assert_allclose(theirs.score(params) / len(DATA), 0.05 * params, rtol=1e-6)


def test_the_fitted_rows_keep_their_exposure_in_get_prediction():
    for model in ("poisson", "counts"):
        found = fitted(model, "ours").get_prediction().predicted
        assert_allclose(found, fitted(model, "theirs").predict(), rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "family", "variance"),
    [
        (DATA["y"], "Poisson", lambda mu: mu**2),
        (DATA["y"].clip(upper=5) / 5, "Binomial", lambda mu: (mu * (1 - mu)) ** 2),
    ],
)
def test_a_variance_that_makes_the_deviance_of_a_zero_infinite(y, family, variance):
    found = []
    for library in (sm, statsmodels.api):
        own = getattr(library.families, family)()
        own.variance = variance
        model = library.GLM(y, sm.add_constant(DATA[["x", "z"]]), own)
        found.append(model.fit(scale="X2", tol=1e-12))
    assert found[0].converged
    assert_alike(*(own.conf_int() for own in found))


def test_hc3_is_the_real_one():
    ours = smf.glm("y ~ x", DATA, family=sm.families.Poisson()).fit(cov_type="HC3")
    assert_allclose(ours.bse, gf.glm("y ~ x", DATA, "poisson", cov_type="HC3").bse)
    assert (ours.bse > ours.model.fit(cov_type="HC0").bse).all()


def test_a_pickle_without_rows_predicts():
    result = run("smf.glm('y ~ np.exp(x) + bs(z, 4) + a', d, family=f.Poisson()).fit()", "ours")
    expected = result.predict(DATA)
    result.remove_data()
    content = pickle.dumps(result)
    assert len(content) < 6000
    assert_alike(pickle.loads(content).predict(DATA), expected)
    assert "Deviance" in str(pickle.loads(content).summary())


def test_names_stay_text():
    result = sm.GLM(DATA["y"], pd.DataFrame({"<b>_%": DATA["x"]})).fit().summary()
    assert "&lt;b&gt;" in result.as_html() and r"\_\%" in result.as_latex()


@pytest.mark.parametrize(
    "code", ["sm.OLS", "from glmfast.compat.api import OLS", "import glmfast.compat.tsa"]
)
def test_other_names_point_to_statsmodels(code):
    with pytest.raises((AttributeError, ImportError), match=r"Keep importing \w+ from statsmodels"):
        exec(code)


def test_warnings_are_also_of_statsmodels_classes():
    model = sm.Logit(1.0 * (DATA["x"] > 0), sm.add_constant(DATA["x"]))
    with pytest.warns(statsmodels.tools.sm_exceptions.PerfectSeparationWarning):
        model.fit(disp=0)
    with pytest.warns(sm_exceptions.ValueWarning, match="covtype"):
        sm.GLM(DATA["y"], DATA["x"]).fit(covtype="HC0")


def test_it_does_not_import_statsmodels():
    code = "import sys, glmfast.compat.api as sm; sm.formula.glm('y ~ 1', {'y': [1., 2]}).fit()"
    ended = subprocess.run([sys.executable, "-c", f"{code}; exit('statsmodels' in sys.modules)"])
    assert ended.returncode == 0
