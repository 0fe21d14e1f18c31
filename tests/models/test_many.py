"""Many models at once equal single fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmfast as gf
from glmfast.models import many
from tests.samples import policies

DATA = policies(6000).assign(shop=lambda table: table["firm"] % 12)
DATA.loc[::50, "x"] = np.nan


@pytest.fixture
def only_compiled(monkeypatch):
    monkeypatch.setattr(many, "_fit_alone", lambda *_: pytest.fail("an easy model left the batch"))


def assert_like_single_fits(formula, options, by="shop"):
    fits = gf.fit_groups(formula, DATA, by=by, **options)
    tidy, predicted = fits.tidy(), fits.predict(DATA)
    assert (fits.status == "ok").all()
    for key, rows in DATA.groupby(by):
        single = gf.glm(formula, rows, **options)
        assert np.abs((fits.params.loc[key] - single.params) / single.bse).max() < 2e-6
        assert_allclose(fits.bse.loc[key], single.bse, rtol=1e-6)
        assert_allclose(
            fits.models.loc[key, ["nobs", "deviance"]].tolist(), [single.nobs, single.deviance]
        )
        assert_allclose(predicted[rows.index], single.predict(rows), rtol=1e-6)
    assert_allclose(
        tidy[-len(single.params) :][["lower", "upper"]], single.conf_int(), rtol=1e-5, atol=1e-7
    )
    assert_allclose(fits[key].resid_deviance[single.mu.index], single.resid_deviance, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + a", {"family": "poisson", "exposure": "years", "freq_weights": "w"}),
        ("sold ~ x * c", {"family": "binomial", "link": "probit"}),
        ("y + w ~ 0 + x + C(a, contr.sum):z", {"family": "binomial"}),
        (
            "cost ~ log(z) + C(b, contr.helmert)",
            {"family": "gamma", "link": "log", "convention": "r"},
        ),
        ("cost ~ x", {"family": "gamma", "var_weights": "w", "scale": "dev"}),
        ("cost ~ x", {}),
    ],
)
def test_groups_in_compiled_code(formula, options, only_compiled, every_kernel):
    assert_like_single_fits(formula, options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ center(x) + poly(z, 2)", {"family": "poisson"}),
        ("firm ~ x", {"family": "negative_binomial"}),
        ("sold ~ x", {"family": "binomial", "firth": True}),
        ("cost ~ x", {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "use_t": True}),
    ],
)
def test_groups_by_the_full_solver(formula, options):
    assert_like_single_fits(formula, options, ["c", "flag"])


def test_a_troubled_group_spoils_no_other():
    data, shop = DATA.dropna(), DATA.dropna()["shop"]
    data = data.assign(
        y=(data["sold"] == "yes").mask(shop == 1, data["x"] > 0).mask(shop == 2, False),
        z=data["z"].mask(shop == 3, data["x"]),
        c=data["c"].mask(shop == 4, "u"),
        shop=shop.mask(data.index < 4, 99),
    )
    with pytest.warns(gf.DataWarning, match="5 need a look") as caught:
        fits = gf.fit_groups("y ~ x + z + c", data, by="shop", family="binomial")
    expected = {1: "separated", 2: "separated", 3: "aliased", 4: "aliased", 99: "too_small"}
    assert (len(caught), fits.status[fits.status != "ok"].to_dict()) == (1, expected)
    assert fits.params.loc[[3, 4, 99]].isna().sum(axis=1).tolist() == [1, 1, 4]
    single = gf.glm("y ~ x + z + c", data[data["shop"] == 5], "binomial")
    assert_allclose(fits.params.loc[5], single.params, rtol=1e-6)
    predicted = pickle.loads(pickle.dumps(fits)).predict(data)
    assert predicted.isna().equals(data["shop"].isin([2, 99]))
    with pytest.raises(gf.InputError, match="no model for the group 77 of row 0"):
        fits.predict(data.assign(shop=77))
    with pytest.warns(gf.DataWarning, match="12 not_converged"):
        gf.fit_groups("y ~ x", DATA, by="shop", family="poisson", maxiter=1)


def test_responses(only_compiled):
    rng = np.random.default_rng(0)
    x, years = gf.add_constant(rng.normal(size=(300, 3))), rng.uniform(1, 2, 300)
    y = rng.poisson(years[:, np.newaxis] * np.exp(x @ rng.normal(0, 0.3, (4, 200))))
    fits, again = (
        gf.fit_responses(y, x, "quasipoisson", exposure=years, threads=n) for n in (1, 4)
    )
    assert_array_equal(fits.params, again.params)
    predicted = fits.predict(x, exposure=years)
    for k in range(0, 200, 20):
        single = gf.GLM(y[:, k], x, "quasipoisson", exposure=years).fit()
        assert_allclose(
            [fits.params.loc[k], fits.bse.loc[k]], [single.params, single.bse], rtol=1e-6, atol=1e-8
        )
        assert_allclose(predicted[k], single.mu, rtol=1e-6)


def test_each_response_has_its_own_gaps_and_faults():
    x, y = gf.add_constant(DATA[["z"]]), DATA[["y", "x", "cost"]].abs()
    fits = gf.fit_responses(y, x, missing="drop")
    assert fits.models["nobs"].to_dict() == {"y": 6000, "x": 5880, "cost": 6000}
    assert_allclose(
        fits.params.loc["x"], np.polyfit(*DATA[["z", "x"]].dropna().abs().T.to_numpy(), 1)[::-1]
    )
    with pytest.raises(gf.InputError, match=r"'response x'.*NaN, in row 0"):
        gf.fit_responses(y, x)
    with pytest.raises(gf.InputError, match=r"negative.*'response b'.*row 1"):
        gf.fit_responses(pd.DataFrame({"a": [1, 2], "b": [1, -1]}), [1, 1], "poisson")
