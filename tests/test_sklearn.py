import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import glmfast as gf
from glmfast.sklearn import GLMClassifier, GLMRegressor
from tests.samples import policies

DATA = policies()
X = DATA[["x", "z", "k"]]


@pytest.mark.filterwarnings("ignore")  # the checks' data are separated and aliased
@pytest.mark.parametrize("estimator", [GLMRegressor(), GLMClassifier()], ids=repr)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 50
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize("form", [lambda x: x, np.asarray, sparse.csc_array, pl.from_pandas])
def test_against_scikit_learns_own(form):
    exact = {"solver": "newton-cholesky", "tol": 1e-12}
    for ours, theirs, y in [
        (GLMRegressor("poisson"), linear_model.PoissonRegressor(alpha=0, **exact), DATA["y"]),
        (
            GLMRegressor(alpha=0.1, l1_ratio=0.6, standardize=False),
            linear_model.ElasticNet(alpha=0.1, l1_ratio=0.6, tol=1e-12),
            DATA["cost"],
        ),
        (GLMClassifier(), linear_model.LogisticRegression(C=np.inf, **exact), DATA["sold"]),
        (GLMClassifier(), linear_model.LogisticRegression(C=np.inf, **exact), DATA["b"]),
    ]:
        method = "predict_proba" if isinstance(ours, GLMClassifier) else "predict"
        found = getattr(ours.fit(form(X), y, sample_weight=DATA["w"]), method)(form(X))
        assert_allclose(found, getattr(theirs.fit(X, y, sample_weight=DATA["w"]), method)(X), 1e-6)
        assert ours.coef_.shape == theirs.coef_.shape


def test_frames_with_factors():
    frame = DATA[["x", "a", "b"]].astype({"b": "category"}).rename(columns={"x": "y"})
    estimator = GLMRegressor("gamma", "log").fit(frame, DATA["cost"])
    twin = gf.glm("cost ~ x + a + b", DATA, "gamma", link="log")
    assert_allclose([estimator.intercept_, *estimator.coef_], twin.params)
    assert_allclose(estimator.predict(frame[:1]), twin.mu[0])
    assert "b[T.q]" in str(estimator.fit_.summary())
    classifier = GLMClassifier().fit(frame, DATA["k"])
    assert_allclose(
        classifier.predict_proba(frame), gf.multinomial("k ~ x + a + b", DATA).predict()
    )
    with pytest.raises(ValueError, match="'y' is missing"):
        estimator.predict(frame.assign(y=np.nan))


def test_pipelines_and_searches():
    pipeline = make_pipeline(StandardScaler(), GLMClassifier())
    search = GridSearchCV(
        pipeline, {"glmclassifier__alpha": [0, 10]}, scoring="neg_log_loss", n_jobs=2
    )
    assert search.fit(X, DATA["sold"]).best_params_ == {"glmclassifier__alpha": 0}
    coded = clone(make_pipeline(OneHotEncoder(drop="first"), GLMRegressor("poisson")))
    predicted = coded.fit(DATA[["a"]], DATA["y"]).predict(DATA[["a"]])
    assert_allclose(predicted, DATA.groupby("a")["y"].transform("mean"))
    for options in ({"alpha": -1}, {"l1_ratio": 2}):
        with pytest.raises(gf.InputError, match=next(iter(options))):
            GLMRegressor(**options).fit(X, DATA["y"])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [0.3, 1])
def test_a_constant_column_without_an_intercept(form, l1_ratio):
    x, y = np.column_stack([X, np.full(len(X), 2.0), np.zeros(len(X))]), DATA["cost"] + 10
    given = {"alpha": 0.05, "l1_ratio": l1_ratio}
    raw = GLMRegressor(**given, standardize=False, fit_intercept=False).fit(form(x), y)
    twin = linear_model.ElasticNet(**given, fit_intercept=False, tol=1e-12, max_iter=10**5)
    assert_allclose(raw.coef_, twin.fit(x, y).coef_, atol=1e-5)
    # A standardised penalty is in proportion to a column's spread, so the constant is free.
    scaled, spreads = GLMRegressor(**given, fit_intercept=False).fit(form(x), y), X.std(ddof=0)
    twin = linear_model.ElasticNet(**given, tol=1e-12).fit(X / spreads, y)
    assert_allclose(scaled.coef_, [*twin.coef_ / spreads, twin.intercept_ / 2, 0], atol=1e-5)


def test_a_constant_column_in_a_classifier_and_in_a_formula():
    x = X.assign(one=1.0)
    twin = linear_model.LogisticRegression(C=1 / 6, fit_intercept=False, solver="newton-cholesky")
    wanted = twin.set_params(tol=1e-12).fit(x, DATA["sold"]).coef_
    given = {"l1_ratio": 0, "standardize": False}
    found = GLMClassifier(alpha=0.01, **given, fit_intercept=False).fit(x, DATA["sold"]).coef_
    assert_allclose(found, wanted, atol=1e-5)
    model = gf.GLM.from_formula("sold ~ 0 + x + z + k + one", DATA.assign(one=1), "binomial")
    assert_allclose(gf.elastic_net(model, 0.01, **given).params, wanted, atol=1e-5)
