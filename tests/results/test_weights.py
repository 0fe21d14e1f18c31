"""Weights reach prediction intervals, and those of a survey are noticed."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import glmfast as gf
from tests.samples import policies

RNG = np.random.default_rng(0)
DATA = policies(2000).assign(precision=RNG.lognormal(-3, 1, 2000), drawn=RNG.lognormal(6, 1, 2000))
DATA["mean"] = DATA["x"] + RNG.normal(size=2000) / np.sqrt(DATA["precision"])


def test_a_prediction_interval_takes_the_weights_of_its_rows(tmp_path):
    fit = gf.glm("mean ~ x", DATA, var_weights="precision", use_t=True)
    twin = smf.wls("mean ~ x", DATA, weights=DATA["precision"]).fit()
    expected = twin.get_prediction().conf_int(obs=True)
    assert_allclose(fit.get_prediction().prediction_interval(), expected)
    fit.save(tmp_path / "fit.json")
    for model in (fit, gf.load(tmp_path / "fit.json")):
        assert_allclose(model.get_prediction(DATA[:9]).prediction_interval(), expected[:9])
        with pytest.warns(gf.DataWarning, match="for a weight of 1"):
            assumed = model.get_prediction(DATA[["x"]]).prediction_interval()
        assert assumed.equals(model.get_prediction(DATA).prediction_interval(var_weights=1))


def test_the_interval_of_a_share_takes_its_trials():
    yes = np.random.default_rng(1).binomial(50, 0.3, 500)
    fit = gf.glm("yes + no ~ 1", {"yes": yes, "no": 50 - yes}, "binomial")
    limits = fit.get_prediction().prediction_interval()
    assert_allclose(limits.iloc[0], [9 / 50, 22 / 50], atol=1.01 / 50)  # qbinom in R


@pytest.mark.parametrize(
    "fitting",
    [
        lambda **o: gf.glm("sold ~ x", DATA, "binomial", var_weights="drawn", **o),
        lambda **o: gf.glm("sold ~ x", DATA, "binomial", var_weights=DATA["drawn"].round(), **o),
        lambda **o: gf.glm("sold ~ x", lambda: [DATA], "binomial", var_weights="z", **o),
        lambda **o: gf.glm("sold ~ x", DATA, "quasibinomial", var_weights="drawn", **o),
        lambda **o: gf.glm("y ~ x", DATA, "poisson", var_weights="z", **o),
        lambda **o: gf.glm("z ~ x", DATA, var_weights="drawn", **o),
        lambda **o: gf.glm("z ~ x", DATA, freq_weights="drawn", **o),
        lambda **o: gf.ordinal("k ~ x", DATA, var_weights="drawn", **o),
    ],
)
def test_weights_like_a_surveys_get_a_note_unless_the_errors_are_robust(fitting):
    assert "sampling weights" in " ".join(fitting().notes)
    assert "sampling weights" not in " ".join(fitting(cov_type="HC1").notes)


def test_precisions_rates_and_frequencies_get_no_note():
    fits = [
        gf.glm("mean ~ x", DATA, var_weights="precision"),
        gf.glm("I(y / years) ~ x + a + z", DATA, "poisson", var_weights="years"),
        gf.glm("y ~ x", DATA, "poisson", freq_weights="w"),
        gf.glm("flag ~ x", DATA, "binomial", var_weights="w"),
    ]
    assert "sampling weights" not in str([fit.notes for fit in fits])
