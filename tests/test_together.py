"""Every kind of fit with every function of a fit: the right answer, or a clear refusal."""

import warnings
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import sparse

import glmfast as gf
from tests.samples import policies

DATA = policies(150).rename(columns={"x": "x1", "z": "x2"})
DATA = DATA.assign(x3=1.0 * DATA["flag"], yes=1.0 * (DATA["sold"] == "yes"), n=DATA["y"] ** 2)
FAMILIES = {
    "gaussian": ("cost", "gaussian"),
    "binomial": ("yes", gf.families.Binomial("probit")),
    "poisson": ("n", "poisson"),
    "gamma": ("cost", gf.families.Gamma("log")),
    "inverse_gaussian": ("cost", gf.families.InverseGaussian("log")),
    "negative_binomial": ("n", "negative_binomial"),
    "tweedie": ("y", gf.families.Tweedie(var_power=1.5)),
    "quasipoisson": ("y", "quasipoisson"),
    "quasibinomial": ("yes", "quasibinomial"),
}
TERMS = "x1 + x2 + x3"
MATRIX = gf.add_constant(DATA[["x1", "x2", "x3"]].to_numpy())


def new_rows(fit):
    return (
        DATA[:3]
        if not isinstance(fit, gf.Fit) or hasattr(fit._parts.predictors[0].encoding, "formula")
        else MATRIX[:3]
    )


OF_THE_MODEL = {
    "estimates": lambda fit: [
        *fit.params,
        *fit.bse,
        fit.deviance,
        fit.null_deviance,
        fit.aic,
        fit.bic,
    ],
    "summary": lambda fit: fit.summary().coefficients,
    "predict": lambda fit: fit.get_prediction(new_rows(fit)).summary_frame(),
    "new observation": lambda fit: fit.get_prediction(new_rows(fit)).prediction_interval(
        var_weights=1
    ),
    "wald": lambda fit: fit.wald_test("x1 = x2").statistic,
    "r squared": lambda fit: fit.pseudo_rsquared("nagelkerke"),
    "score tests": lambda fit: gf.anova(fit, 1, "score"),
    "profile": lambda fit: gf.confint(fit, coefficients="x1"),
    "delta": lambda fit: gf.delta_method(fit, lambda b: b.dropna().prod()),
    "margins at the mean": lambda fit: gf.marginal_effects(fit, "mean"),
    "effects": lambda fit: gf.effects(fit, {"x1": [0, 1]}),
    "step": lambda fit: gf.step(fit).path["aic"].iloc[[0, -1]],
    "lasso": lambda fit: gf.elastic_net(fit.model, [0.01], 0.5).params,
    **{
        name: getattr(gf, name)
        for name in (
            *("anova", "ratios", "marginal_effects", "vif", "condition_number", "goodness_of_fit"),
            *("hosmer_lemeshow", "overdispersion_test", "zero_test", "box_tidwell", "link_test"),
            *("auc", "brier_score"),
        )
    },
}
OF_EACH_ROW = {
    "influence": gf.influence,
    "dfbetas": lambda fit: gf.dfbeta(fit, True),
    "fitted": lambda fit: fit.predict(),
    **{
        kind: lambda fit, kind=kind: gf.residuals(fit, kind)
        for kind in ("deviance", "anscombe", "studentized", "partial")
    },
}
# These are random, or have no twin among repeated rows.
OTHERS = {
    "quantile": lambda fit: gf.residuals(fit, "quantile", seed=0),
    "bootstrap": lambda fit: gf.bootstrap(fit, 3, seed=0).conf_int(method="bca"),
    "parametric": lambda fit: gf.bootstrap(fit, 3, "parametric", seed=0).bse,
    "compare": lambda fit: gf.compare(fit, fit),
    "vuong": lambda fit: gf.vuong(fit, gf.hurdle("n ~ 1", DATA)),
    "quasi-variances": lambda fit: gf.quasi_variances(fit, "a"),
    "proportional odds": gf.proportional_odds_test,
    "outliers": gf.outlier_test,
    "check": gf.check,
}
NEED_A_NAME = (
    *("added_variable", "ceres", "component_residual", "effects", "profile"),
    *("actual_expected", "box_tidwell", "fitted_curve"),
)
PLOTS = {
    name: lambda fit, name=name: getattr(gf.plots, name)(fit, *["x1"] * (name in NEED_A_NAME))
    for name in gf.plots.__all__
}


def outcome(function, fit):
    """The numbers, or None for a refusal. Another error, or a warning of NumPy's, fails."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            result = function(fit)
        except gf.InputError as error:
            assert len(str(error)) > 30
            return None
    return result.select_dtypes("number").to_numpy() if isinstance(result, pd.DataFrame) else result


def fitted(family, design, weights, data=DATA):
    response, family = FAMILIES[family]
    options = {} if weights == "none" else {weights: "w"}
    if design in ("formula", "stream"):
        source = data if design == "formula" else lambda: [data[:70], data[70:]]
        return gf.glm(f"{response} ~ {TERMS}", source, family, tol=1e-8, **options)
    x = MATRIX if design == "dense" else sparse.csr_array(MATRIX)
    return gf.GLM(data[response], x, family, **dict.fromkeys(options, data["w"])).fit(tol=1e-8)


@cache
def answers(family, weights):
    """Of the formula in memory; for frequencies, on repeated rows."""
    rows = DATA.index.repeat(DATA["w"]) if weights == "freq_weights" else DATA.index
    fit = fitted(family, "formula", weights.replace("freq_weights", "none"), DATA.loc[rows])
    found = {name: outcome(function, fit) for name, function in OF_THE_MODEL.items()}
    for name, function in OF_EACH_ROW.items():
        found[name] = np.asarray(outcome(function, fit))[~rows.duplicated()]
    return found


@pytest.mark.parametrize("weights", ["none", "freq_weights", "var_weights"])
@pytest.mark.parametrize("design", ["formula", "dense", "sparse", "stream"])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_design_and_weight(family, design, weights):
    fit = fitted(family, design, weights)
    for name, function in {**OF_THE_MODEL, **OF_EACH_ROW}.items():
        found, expected = outcome(function, fit), answers(family, weights)[name]
        if found is None:
            assert expected is None or design == "stream", name
            continue
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6, err_msg=name)
        if weights != "none" and name != "new observation":
            assert not np.allclose(found, answers(family, "none")[name], equal_nan=True), name
    for function in OTHERS.values():
        outcome(function, fit)


def loaded(fit, folder):
    fit.save(folder / "model.json")
    return gf.load(folder / "model.json")


def counts(terms="", data=DATA, **options):
    return gf.glm(f"n ~ {TERMS} + a{terms}", data, "poisson", **options)


KINDS = {
    "loaded": lambda folder: loaded(counts(), folder),
    "firth": lambda _: counts(firth=True),
    "aliased": lambda _: counts(" + I(2 * x2)"),
    "separated": lambda _: counts(data=DATA.assign(n=DATA["n"] * (DATA["a"] != "south"))),
    "not converged": lambda _: counts(maxiter=1),
    "clustered": lambda _: counts(cov_type="cluster", cov_kwds={"groups": "firm"}),
    "zero weights": lambda _: counts(var_weights=1.0 * (DATA["k"] > 1), exposure="years"),
    "on the boundary": lambda _: counts(
        data=DATA.assign(n=DATA["n"] * (DATA["x1"] > -1)), link="identity"
    ),
    "intercept alone": lambda _: gf.glm("n ~ 1", DATA, "poisson"),
    "no intercept": lambda _: gf.glm(f"yes ~ 0 + {TERMS}", DATA, "binomial"),
    "trials": lambda _: gf.glm(f"y + k ~ {TERMS}", DATA, "binomial", freq_weights="w"),
    "saturated": lambda _: gf.glm(f"cost ~ {TERMS}", DATA[1:5]),
    "lasso": lambda _: gf.elastic_net(counts().model, 0.1).at(0.1),
    "path": lambda _: gf.elastic_net(counts().model, 0.1),
    "groups": lambda _: gf.fit_groups("n ~ x1", DATA, by="a"),
    "multinomial": lambda _: gf.multinomial(f"k ~ {TERMS} + a", DATA, freq_weights="w"),
    "ordinal": lambda _: gf.ordinal(f"k ~ {TERMS} + a", DATA, cov_type="HC0"),
    "zero-inflated": lambda _: gf.zero_inflated(f"n ~ {TERMS} + a", DATA, "negative_binomial"),
    "loaded hurdle": lambda folder: loaded(gf.hurdle(f"n ~ {TERMS} + a", DATA), folder),
    "not fitted": lambda _: counts().model,
}
METHODS = (
    "estimates",
    "summary",
    "predict",
    "new observation",
    "wald",
    "r squared",
    "fitted",
    "lasso",
)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit(kind, tmp_path):
    matplotlib.use("agg")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = KINDS[kind](tmp_path)
    functions = {**OF_THE_MODEL, **OF_EACH_ROW, **OTHERS}
    if not isinstance(fit, gf.Fit):
        functions = {name: f for name, f in functions.items() if name not in METHODS}
    answered = []
    for name, function in [*functions.items(), *PLOTS.items()]:
        answered += [name] * (outcome(function, fit) is not None)
        pyplot.close("all")
    is_fit = kind not in ("lasso", "path", "groups", "not fitted")
    assert ("delta" in answered) == is_fit
