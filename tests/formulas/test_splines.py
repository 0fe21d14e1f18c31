"""Splines that the core evaluates are formulaic's, which builds every column."""

import tracemalloc
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from glmfast.design.quantiles import quantiles
from glmfast.formulas import splines

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "x": RNG.lognormal(0, 1, 900),
        "tied": RNG.integers(0, 12, 900).clip(3, 8) * 1.0,
        "date": 1.7e9 + RNG.random(900) * 86400,
        "z": RNG.normal(size=900),
        "g": RNG.choice(list("abc"), 900),
    }
)
DATA["y"] = RNG.poisson(np.exp(0.5 + np.sin(np.log(DATA["x"]))))
TERMS = [
    *("bs(x, df=6)", "bs(x, df=3)", "bs(np.log(x), 5)", "bs(date, df=7)", "bs(tied, df=9)"),
    *("bs(x, df=4, degree=1)", "bs(x, df=4, degree=0)", "bs(x, knots=[1, 1, 2], degree=2)"),
    *("0 + bs(x, df=6, include_intercept=True)", "bs(x, df=6, include_intercept=True)"),
    *("cr(x, df=5, constraints='center')", "0 + cr(x, df=3)", "0 + cs(tied, df=4)"),
    *("0 + cc(x, df=5)", "cc(date, df=4, constraints='center')", "0 + cr(x, knots=[1, 3])"),
    *("bs(x, df=4):g", "g * bs(x, df=4)", "bs(x, df=4):z", "bs(x, df=4):bs(z, df=3)"),
    *("C(g, contr.sum) * cr(x, df=3, constraints='center') + z", "bs(x, df=4) + bs(z, df=5) + g"),
    *(
        f"{spline}, lower_bound=0.5, upper_bound=4, extrapolation='{how}')"
        for spline in ("bs(x, df=5", "cr(x, df=4, constraints='center'")
        for how in ("clip", "zero", "extend")
    ),
]


@pytest.fixture
def in_pieces(monkeypatch):
    monkeypatch.setattr(splines, "FEWEST_ROWS", 1)


@pytest.mark.parametrize("term", TERMS)
def test_the_columns_are_formulaics(term, in_pieces):
    model, expected = gf.GLM.from_formula(f"y ~ {term}", DATA), formulaic.model_matrix(term, DATA)
    design = model._rows.design
    assert any(part.pieces for part in design.coded)
    assert model.exog_names == list(expected.columns)
    assert_allclose(model.exog, expected, rtol=1e-11, atol=1e-13)
    assert_allclose(design.weighted_squares(np.ones(900)), (expected**2).sum(), atol=1e-10)
    assert np.array_equal(model.exog.any(axis=0), expected.any(axis=0))


@pytest.mark.parametrize("term", [TERMS[k] for k in (0, 4, 10, 13, 17, 20, -1)])
def test_a_fit_and_all_that_follows_are_those_of_the_built_columns(term, monkeypatch, tmp_path):
    def results():
        with warnings.catch_warnings(action="ignore"):
            fit = gf.glm(f"y ~ {term}", DATA, "poisson", cov_type="HC3")
            fit.save(tmp_path / "fit.json")
            path = gf.elastic_net(fit.model, [0.01], l1_ratio=0.5, tol=1e-10)
            return [
                *(fit.params, fit.bse, fit.get_prediction().se, path.params),
                gf.load(tmp_path / "fit.json").predict(DATA[:50]),
                gf.marginal_effects(fit, variables=None if "tied" not in term else []).iloc[:, :2],
                gf.anova(fit)["statistic"],
            ]

    built = results()
    monkeypatch.setattr(splines, "FEWEST_ROWS", 1)
    for found, expected in zip(results(), built, strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def test_new_rows_far_beyond_the_knots(in_pieces):
    new = pd.DataFrame({"x": [-1e5, -3, 0.7, 40, 1e3, 1e7]})
    for term in ("0 + cr(x, df=5)", "0 + cc(x, df=4)", "bs(x, df=5, extrapolation='extend')"):
        fit = gf.glm(f"y ~ {term}", DATA)
        expected = formulaic.model_matrix(term, DATA).model_spec.get_model_matrix(new) @ fit.params
        assert_allclose(fit.predict(new), expected, rtol=1e-9)
    with pytest.raises(gf.InputError, match="beyond upper and/or lower bounds"):
        gf.glm("y ~ bs(x, df=5)", DATA).predict(new)


@pytest.mark.parametrize("term", ["bs(x, df=2)", "cr(tied, df=0)", "bs(x, df=4, knots=[1])"])
def test_mistakes_are_refused_as_on_few_rows(term, in_pieces):
    with pytest.raises(gf.InputError, match="cannot be evaluated"):
        gf.glm(f"y ~ {term}", DATA)


@pytest.mark.parametrize("term", ["bs(x, df=40)", "cr(x, df=40, constraints='center')"])
def test_no_matrix_of_the_columns_is_formed(term):
    x = RNG.random(200_000)
    data = {"x": x, "y": RNG.poisson(1 + x)}
    gf.glm(f"y ~ {term}", DATA)
    tracemalloc.start()
    gf.glm(f"y ~ {term}", data, "poisson").predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * x.nbytes / 4


@pytest.mark.parametrize("values", [DATA["x"] ** 9, DATA["tied"], DATA["date"], np.ones(7)])
def test_quantiles_are_numpys(values):
    shares = np.linspace(0, 1, 14)
    assert quantiles(np.asarray(values), shares) == np.quantile(values, shares).tolist()


@pytest.mark.parametrize(
    "term", ["bs(z, df=6)", "bs(-z, df=4)", "cr(z, df=5) - 1", "bs(z, df=3)", "bs(-z, df=3)"]
)
def test_a_code_for_unknown_in_a_spline_is_pointed_out(term):
    coded = DATA.assign(z=np.where(DATA.index == 7, 999_999, DATA["z"]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        gf.glm(f"y ~ {term}", coded, "poisson")
    assert any("999999, far beyond" in str(warning.message) for warning in caught)
    assert gf.glm(f"y ~ {term.replace('z', 'x')}", DATA, "poisson").notes == []
