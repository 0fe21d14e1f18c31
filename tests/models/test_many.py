"""Many models at once equal single fits."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmfast as gf
from glmfast.fitting import many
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


DAYS = pd.date_range("2021-03-01", periods=2)


@pytest.mark.parametrize(
    ("values", "spellings"),
    [
        (DAYS, [np.datetime64("2021-03-02"), datetime.date(2021, 3, 2), "2021-03-02"]),
        (DAYS.date, [DAYS[1]]),
        (DAYS.tz_localize("Asia/Tokyo"), [pd.Timestamp("2021-03-01 15:00", tz="UTC")]),
        (DAYS + pd.Timedelta(1, "ns"), ["2021-03-02 00:00:00.000000001"]),
        (DAYS - DAYS[0], [datetime.timedelta(days=1), np.timedelta64(24, "h")]),
        (pd.CategoricalIndex(DAYS), []),
        (DAYS.to_period("D"), []),
        (pd.interval_range(0, 2), ["(1, 2]"]),
        ([datetime.time(9), datetime.time(17)], []),
        ([Decimal("0.1"), Decimal("0.2")], [0.2]),
        ([b"a", b"b"], []),
        ([False, True], [np.True_]),
    ],
)
def test_a_group_is_found_by_a_key_of_any_type(values, spellings):
    data = pd.DataFrame({"y": [1, 3, 4, 8], "key": pd.Index(values).repeat(2), "shop": "a"})
    one, two = (gf.fit_groups("y ~ 1", data, by, "poisson") for by in (["key"], ["shop", "key"]))
    for key in (values[1], one.keys()[1], *spellings):
        assert key in one and ("b", key) not in two
        for fit in (one[key], one[key,], two["a", key]):
            assert_allclose(fit.mu, 6)
    with pytest.raises(KeyError, match="no model"):
        one[pd.Timestamp("1999-01-01")]


def test_new_rows_may_hold_a_groups_day_as_a_date():
    fits = gf.fit_groups("y ~ 1", {"y": [1, 3, 4, 8], "day": DAYS.repeat(2)}, "day")
    assert_allclose(fits.predict({"day": DAYS.date}), [2, 6])


@pytest.mark.parametrize(
    ("odd", "options", "status", "message"),
    [
        (lambda x, y: 1 + 2 * x, {}, "ok", "fits every row exactly"),
        (lambda x, y: np.exp(x), {"family": "gamma", "link": "log"}, "ok", "every row exactly"),
        (lambda x, y: np.ceil(y), {"family": gf.families.Tweedie(var_power=None)}, "boundary", ""),
    ],
)
def test_a_model_whose_single_fit_warns_is_named(odd, options, status, message):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1, 60), rng.gamma(rng.poisson(2, 60) + bool(message), 1.0)
    both = pd.DataFrame({"plain": y, "odd": odd(x, y)})
    long = both.melt(value_name="y").assign(x=np.tile(x, 2))
    for call in (
        lambda: gf.fit_responses(both, gf.add_constant(x), **options),
        lambda: gf.fit_groups("y ~ x", long, "variable", **options),
    ):
        with pytest.warns(gf.DataWarning, match=r"1 need a look.*\('odd'\)"):
            models = call().models
        assert models["status"].to_dict() == {"plain": "ok", "odd": status}
        assert message in models.loc["odd", "message"]
