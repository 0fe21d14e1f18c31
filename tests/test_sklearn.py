import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from sklearn import config_context, linear_model, metrics
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import glmfast as gf
from glmfast.families.names import FAMILIES
from glmfast.sklearn import DevianceScorer, GLMClassifier, GLMRegressor
from tests.samples import policies

DATA = policies()
X = DATA[["x", "z", "k"]]


@pytest.mark.filterwarnings("ignore")  # the checks' data are separated and aliased
@pytest.mark.parametrize(
    "estimator",
    [
        *(GLMRegressor(name) for name in FAMILIES if not name.endswith("binomial")),
        GLMRegressor("negative_binomial"),
        GLMRegressor("tweedie", var_power=1.5, alpha=0.01, keep_data=False),
        GLMClassifier(),
        GLMClassifier(alpha=0.01, l1_ratio=0.5),
    ],
    ids=repr,
)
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


def with_a_rare_level():
    bodies = pd.Categorical(["antique", *DATA["a"][1:]])
    return pd.DataFrame({"body": bodies, "x": DATA["x"].to_numpy()})


@pytest.mark.parametrize("y", ["y", "b"])
def test_a_declared_level_survives_a_fold(y):
    frame = with_a_rare_level()
    estimator = GLMRegressor("poisson") if y == "y" else GLMClassifier()
    search = GridSearchCV(estimator, {"alpha": [1e-3, 1e-2]}, error_score="raise", cv=3)
    assert np.isfinite(search.fit(frame, DATA[y]).cv_results_["mean_test_score"]).all()


def test_absent_and_unseen_levels():
    frame, first = with_a_rare_level(), min(DATA["a"])
    estimator = GLMRegressor("poisson").fit(frame[1:], DATA["y"][1:])
    new = pd.DataFrame({"body": ["antique", first, "tank"], "x": 1.0})
    with pytest.warns(gf.DataWarning, match="'body' that had no training rows"):
        assert np.ptp(estimator.predict(new[:2])) == 0
    for rows in (new, new[2:]):
        with pytest.raises(gf.InputError, match="unseen="):
            estimator.predict(rows)
    assert np.ptp(estimator.set_params(unseen="baseline").predict(new)) == 0
    assert np.isnan(estimator.set_params(unseen="nan").predict(new)).tolist() == [0, 0, 1]


@pytest.mark.parametrize("columns", [["x", "z"], ["x", "a"]])
def test_exposures_are_routed_to_the_fit_and_the_scorer(columns):
    expected = []
    for train, test in KFold(3).split(DATA):
        fit = gf.glm(f"y ~ {'+'.join(columns)}", DATA.iloc[train], "poisson", exposure="years")
        held = DATA.iloc[test]
        expected.append(-metrics.mean_poisson_deviance(held["y"], fit.predict(held)))
    scored = {"cv": 3, "scoring": DevianceScorer(), "error_score": "raise"}
    with config_context(enable_metadata_routing=True):
        for params in ({"exposure": DATA["years"]}, {"offset": np.log(DATA["years"])}):
            pipeline = make_pipeline("passthrough", GLMRegressor("poisson"))
            found = cross_val_score(pipeline, DATA[columns], DATA["y"], params=params, **scored)
            assert_allclose(found, expected)
    table, named = DATA[[*columns, "years"]], {"exposure": "years"}
    found = cross_val_score(GLMRegressor("poisson"), table, DATA["y"], params=named, **scored)
    assert_allclose(found, expected)
    estimator = GLMRegressor("poisson").fit(DATA[columns], DATA["y"], exposure=DATA["years"])
    with pytest.raises(gf.InputError, match="exposure"):
        estimator.predict(DATA[columns])


def test_a_search_over_the_tweedie_power():
    grid = {"var_power": [1.2, 1.8]}
    scorer = DevianceScorer(gf.families.Tweedie(var_power=1.5))
    search = GridSearchCV(GLMRegressor("tweedie"), grid, scoring=scorer, cv=2).fit(X, DATA["y"])
    twin = linear_model.TweedieRegressor(alpha=0, link="log", solver="newton-cholesky", tol=1e-10)
    scoring = metrics.make_scorer(metrics.mean_tweedie_deviance, greater_is_better=False, power=1.5)
    theirs = GridSearchCV(twin, {"power": grid["var_power"]}, scoring=scoring, cv=2)
    scores = [own.cv_results_["mean_test_score"] for own in (search, theirs.fit(X, DATA["y"]))]
    assert_allclose(*scores, rtol=1e-6)
    search.set_params(scoring=DevianceScorer(), error_score="raise")
    with pytest.raises(gf.InputError, match="cannot be compared"):
        search.fit(X, DATA["y"])
    with pytest.warns(gf.DataWarning, match="cannot be compared"):
        search.set_params(param_grid={"family": ["poisson", "gaussian"]}).fit(X, DATA["y"])
    with pytest.raises(gf.InputError, match="var_power is for"):
        GLMRegressor("poisson", var_power=1.5).fit(X, DATA["y"])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.filterwarnings("ignore:l1_ratio parameter", "ignore::FutureWarning")
def test_a_penalty_for_many_classes(form, intercept, l1_ratio):
    shared = {"l1_ratio": l1_ratio, "fit_intercept": intercept, "class_weight": {"p": 2}}
    ours = GLMClassifier(alpha=0.01, standardize=False, **shared).fit(form(X), DATA["b"])
    total = len(X) + (DATA["b"] == "p").sum()
    theirs = linear_model.LogisticRegression(C=100 / total, solver="saga", tol=1e-10, **shared)
    if "penalty" in theirs.get_params() and theirs.penalty == "l2":  # before scikit-learn 1.8
        theirs.penalty = "elasticnet"
    theirs.set_params(max_iter=10**5, random_state=0).fit(X.to_numpy(), DATA["b"])
    logs = theirs.predict_log_proba(X.to_numpy())
    assert_allclose(ours.predict_log_proba(form(X)), logs, atol=1e-5)
    # A lasso is as content with any median of an even number of classes.
    assert_allclose(ours.coef_ - ours.coef_[0], theirs.coef_ - theirs.coef_[0], atol=1e-5)
    assert_allclose(abs(ours.coef_).sum(), abs(theirs.coef_).sum(), atol=1e-5)
    loss = metrics.log_loss(DATA["b"], np.exp(logs))
    assert_allclose(DevianceScorer()(ours, form(X), DATA["b"]), -2 * loss, rtol=1e-5)


def test_a_standardised_penalty_for_many_classes_ignores_the_units():
    plain = GLMClassifier(alpha=0.01).fit(X, DATA["b"]).predict_proba(X)
    moved = X * [1e6, 1e-4, 1] + [0, 10, 2000]
    assert_allclose(
        GLMClassifier(alpha=0.01).fit(moved, DATA["b"]).predict_proba(moved), plain, 1e-5
    )


def test_an_unseen_level_under_a_penalty_for_many_classes():
    estimator = GLMClassifier(alpha=0.01, unseen="nan").fit(DATA[["a"]], DATA["b"])
    chances = estimator.predict_proba(pd.DataFrame({"a": ["moon", "north"]}))
    assert np.isnan(chances[0]).all() and chances[1].sum() == pytest.approx(1)


def test_balanced_classes_and_far_rows():
    ours = GLMClassifier(class_weight="balanced").fit(X, DATA["sold"])
    twin = linear_model.LogisticRegression(C=np.inf, class_weight="balanced", tol=1e-10)
    assert_allclose(ours.coef_, twin.fit(X, DATA["sold"]).coef_, atol=1e-5)
    far = X[:3] * 1e5
    assert_allclose(ours.predict_log_proba(far).min(axis=1), -abs(ours.decision_function(far)))


@pytest.mark.parametrize("formula", ["~ s(x) + a", "s(x) + a", "claims ~ s(x) + a"])
def test_a_formula(formula):
    frame = DATA[["x", "z", "a"]].assign(unused=np.nan)
    estimator = GLMRegressor("poisson", formula=formula).fit(frame, DATA["y"])
    assert_allclose(estimator.predict(frame), gf.glm("y ~ s(x) + a", DATA, "poisson").mu)
    assert (estimator.feature_importances_ > 0).tolist() == [True, False, True, False]
    for wrong, data, words in [("x ~ z", frame, "left side"), (formula, X.to_numpy(), "a table")]:
        with pytest.raises(gf.InputError, match=words):
            GLMRegressor(formula=wrong).fit(data, DATA["y"])


def test_selection_and_predictions_of_a_frame_with_factors():
    frame = DATA[["z", "a", "x"]]
    y = 5.0 * (DATA["a"] == "south") + DATA["x"] + DATA["cost"] / 100
    selector = SelectFromModel(GLMRegressor(), threshold=-np.inf, max_features=2).fit(frame, y)
    assert selector.get_feature_names_out().tolist() == ["a", "x"]
    assert len(selector.estimator_.coef_) == DATA["a"].nunique() + 1
    assert selector.estimator_.predict(frame).flags.writeable


@pytest.mark.parametrize("columns", [["x", "z"], ["x", "a"]])
@pytest.mark.parametrize("alpha", [0, 0.01])
@pytest.mark.parametrize(("kind", "y"), [(GLMRegressor, "y"), (GLMClassifier, "b")])
def test_a_pickle_without_data_is_small(kind, y, alpha, columns):
    many = pd.concat([DATA] * 20)
    whole, light = (
        kind(alpha=alpha, keep_data=keep).fit(many[columns], many[y]) for keep in (True, False)
    )
    content = pickle.dumps(light)
    assert len(content) < 8000
    assert (pickle.loads(content).predict(DATA[columns]) == whole.predict(DATA[columns])).all()


def test_a_shape_under_a_penalty_is_the_likeliest_for_its_means():
    estimator = GLMRegressor("negative_binomial", alpha=0.02).fit(X, DATA["y"])
    alpha, means = estimator.fit_.family.alpha, estimator.predict(X)
    near = np.array([0.999, 1, 1.001])[:, np.newaxis] * alpha
    assert stats.nbinom.logpmf(DATA["y"], 1 / near, 1 / (1 + near * means)).sum(1).argmax() == 1
    known = GLMRegressor(gf.families.NegativeBinomial(alpha=alpha), alpha=0.02)
    assert_allclose(estimator.coef_, known.fit(X, DATA["y"]).coef_)
