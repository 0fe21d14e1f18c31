"""Data that are edited after the fit give the original results, or an InputError."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

DATA = policies(200)[["y", "x", "z", "k", "years", "firm"]]
FORMULA = "y ~ x + log(z) + C(k)"


def clustered(data):
    groups = {"groups": "firm"}
    fit = gf.glm(FORMULA, data, "poisson", exposure="years", cov_type="cluster", cov_kwds=groups)
    return [
        lambda: gf.marginal_effects(fit)["estimate"],
        lambda: gf.step(fit).bse,
        lambda: fit.model.fit().params,
        lambda: gf.bootstrap(fit, 5, "clusters", seed=0).draws,
        lambda: gf.bootstrap(fit, 5, "clusters", seed=0, groups="years").draws,
        fit.predict,
    ]


def of_arrays(data):
    fit = gf.GLM(data["y"], data["X"], "poisson", exposure=data["years"]).fit()
    return [lambda: gf.step(fit).params, fit.predict]


def penalized(data):
    model = gf.GLM.from_formula(FORMULA, data, "poisson", exposure=data["years"])
    lasso, ridge = (gf.elastic_net(model, 0.01, l1_ratio) for l1_ratio in (1, 0))
    fit = lasso.at(0.01)
    return [
        lambda: lasso.at(0.02).params,
        lambda: ridge.at(0.01).bse,
        lambda: fit.refit().params,
        lambda: gf.elastic_net(model, 0.02).params,
        fit.predict,
    ]


def further(data):
    fit = gf.multinomial("k ~ x + log(z)", data)
    return [lambda: gf.marginal_effects(fit)["estimate"], fit.predict]


def many(data):
    groups = gf.fit_groups("y ~ x + center(z)", data, "k", "poisson", exposure=data["years"])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["firm"]}}
    responses = gf.fit_responses(DATA[["y"]], data["X"], offset=data["years"], **options)
    return [
        lambda: groups[2].params,
        lambda: groups.predict(DATA, exposure=1),
        lambda: responses["y"].bse,
    ]


def assert_same_or_refused(calls, edit):
    before = [np.array(call()) for call in calls]
    edit()
    for call, wanted in zip(calls, before, strict=True):
        try:
            assert_allclose(call(), wanted)
        except gf.InputError as error:
            assert "changed since" in str(error)


@pytest.mark.parametrize("results", [clustered, of_arrays, penalized, further, many])
@pytest.mark.parametrize("name", DATA)
def test_a_column_is_shuffled_in_place(results, name):
    data = {name: DATA[name].to_numpy(copy=True) for name in DATA}
    data["X"] = gf.add_constant(DATA[["x", "z"]].to_numpy())
    data |= {"x": data["X"][:, 1], "z": data["X"][:, 2]}
    assert_same_or_refused(results(data), lambda: np.random.default_rng(0).shuffle(data[name]))


def test_a_categorical_is_edited():
    data = {**DATA.to_dict("list"), "k": pd.Categorical(DATA["k"])}

    def edit():
        data["k"][:50] = 2

    assert_same_or_refused(clustered(data), edit)


def test_a_pandas_frame_is_edited_and_extended():
    data = DATA.copy()

    def edit():
        data.loc[:50, ["z", "firm"]] = 2
        data["x"] *= 10
        data.loc[len(data)] = 1

    assert_same_or_refused(clustered(data), edit)


@pytest.mark.parametrize("edit", [lambda d: d.extend(d.clone()), lambda d: d.drop_in_place("firm")])
def test_a_polars_frame_is_edited(edit):
    data = pl.from_pandas(DATA)
    assert_same_or_refused(clustered(data), lambda: edit(data))


def test_columns_that_the_deviance_cannot_see():
    x = gf.add_constant(DATA[["x", "x"]].to_numpy())
    with pytest.warns(gf.RankWarning):
        fit = gf.GLM(DATA["y"], x, "poisson").fit()
    x[:, 2] = DATA["z"]
    with pytest.raises(gf.InputError, match="changed since"):
        gf.step(fit)


def test_data_that_were_left_alone_pass():
    table = pd.DataFrame({"y": [0, 3, 0, 1.5, 4, 0, 0, 0], "g": list("aabbbccc")})
    with pytest.warns(gf.SeparationWarning):
        fit = gf.glm("y ~ g", table.astype({"g": "category"}), gf.families.Tweedie(var_power=1.8))
    means = table.groupby("g")["y"].transform("mean")
    assert_allclose(pickle.loads(pickle.dumps(fit)).fittedvalues, means, atol=1e-4)
