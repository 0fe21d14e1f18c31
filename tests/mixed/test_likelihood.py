"""The marginal likelihood against dense and naive twins, and its gradient against differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import glmfast as gf
from glmfast.solver.mixed import search, solve
from tests.abilities.twins import derivatives
from tests.mixed.problems import load

pytestmark = pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")


def pupils(n=400, seed=0):
    """Classes within schools within towns, crossed with raters and days."""
    rng = np.random.default_rng(seed)
    room = np.r_[np.arange(48), rng.integers(0, 48, n - 48)]
    groups = {"room": room, "school": room // 3, "town": room // 9}
    groups |= {"rater": rng.integers(0, 9, n), "day": rng.integers(0, 5, n)}
    x, z = rng.gamma(2, 0.5, n), rng.normal(size=n)
    eta = 0.3 * x + sum(rng.normal(0, 0.35, 48)[codes] for codes in groups.values())
    eta += rng.normal(0, 0.3, 48)[room] * z
    mean = np.exp(eta)
    responses = {
        "score": eta + rng.normal(0, 0.5, n),
        "event": 1 * (rng.random(n) < special.expit(2 * eta - 1)),
        "count": rng.poisson(mean * rng.gamma(3, 1 / 3, n)),
        "cost": rng.gamma(4, mean / 4),
        "loss": rng.gamma(2 * rng.poisson(mean**0.5) + 1e-9, mean**0.5 / 2).round(6),
    }
    weights = {"w": rng.uniform(0.5, 2, n), "f": rng.integers(0, 3, n), "t": rng.uniform(1, 2, n)}
    return pd.DataFrame({"x": x, "z": z, **groups, **responses, **weights})


DATA = pupils()
STRUCTURES = [
    "(1 | room)",
    "(1 + z + x | room)",
    "(1 + z || room)",
    "(1 | town/school/room)",
    "(1 + z | room) + (1 + x | school) + (1 + z | rater) + (1 | day)",
]
MODELS = [
    ("score", "gaussian", {}),
    ("score", "gaussian", {"reml": False, "var_weights": "w"}),
    ("event", "binomial", {"freq_weights": "f"}),
    ("event", "binomial", {"link": "probit", "reml": True}),
    ("count", "poisson", {"exposure": "t"}),
    ("count", "negative_binomial", {}),
    ("cost", "gamma", {"link": "log", "var_weights": "w"}),
    ("cost", "inverse_gaussian", {"link": "log"}),
    ("loss", "tweedie", {"var_weights": "w"}),
]


class Reached(Exception):
    pass


def check_gradient(monkeypatch, formula, family, options):
    def check(criterion, starts, *_):
        point = next(starts.usual())
        point = point + np.random.default_rng(0).normal(0, 0.03, len(point))
        found = criterion.at(point, [starts.modes], 1e-9)
        expected = derivatives(
            lambda own: criterion.at(own, [found.modes], 1e-9).value, point, 1e-5
        )
        assert_allclose(found.gradient, expected, rtol=1e-5, atol=1e-5)
        raise Reached

    monkeypatch.setattr(solve, "_best_climb", check)
    with pytest.raises(Reached):
        gf.glm(formula, DATA, family, **options)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(("response", "family", "options"), MODELS)
def test_the_gradient(monkeypatch, structure, response, family, options):
    check_gradient(monkeypatch, f"{response} ~ x + {structure}", family, options)


@pytest.mark.parametrize("structure", ["(1 | room)", "(1 + z | room)"])
@pytest.mark.parametrize(("response", "family", "options"), [MODELS[k] for k in (2, 5, 6, 8)])
def test_the_gradient_of_quadrature(monkeypatch, structure, response, family, options):
    check_gradient(
        monkeypatch, f"{response} ~ x + {structure}", family, {**options, "quadrature": 3}
    )


def dummies(table, name):
    return pd.get_dummies(table[name]).to_numpy(float)


@pytest.mark.parametrize("reml", [False, True])
def test_a_gaussian_fit_is_generalized_least_squares(reml):
    formula = "score ~ x + (1 + z | room) + (1 | school) + (1 | town) + (1 | rater) + (1 | day)"
    fit = gf.glm(formula, DATA, var_weights="w", reml=reml)
    first, second, correlation, *others, _ = gf.variance_components(fit)["estimate"]
    both = correlation * first * second
    rooms, z = dummies(DATA, "room"), DATA["z"].to_numpy()
    with_intercepts = rooms.T * (first**2 + both * z)
    covariance = rooms @ with_intercepts + z[:, None] * (rooms @ (rooms.T * (both + second**2 * z)))
    for name, sd in zip(["school", "town", "rater", "day"], others, strict=True):
        covariance += sd**2 * dummies(DATA, name) @ dummies(DATA, name).T
    covariance += np.diag(fit.scale / DATA["w"])
    x, y, inverse = fit.model.exog, DATA["score"].to_numpy(), np.linalg.inv(covariance)
    assert_allclose(fit.params, np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ y), rtol=1e-6)
    llf = stats.multivariate_normal.logpdf(y, x @ fit.params, covariance)
    assert_allclose(fit.llf, llf - reml * np.linalg.slogdet(x.T @ inverse @ x / (2 * np.pi))[1] / 2)
    effects = gf.random_effects(fit)["room"].xs("Intercept", level="effect")
    assert_allclose(
        effects["estimate"], with_intercepts @ inverse @ (y - x @ fit.params), atol=1e-6
    )
    explained = np.diag(with_intercepts @ inverse @ with_intercepts.T)
    assert_allclose(effects["se"] ** 2, first**2 - explained, rtol=1e-6)


def test_the_errors_are_those_of_a_dense_laplace_approximation():
    ticks = load("grouseticks")
    fit = gf.glm("TICKS ~ YEAR + HEIGHT + (1 | BROOD) + (1 | LOCATION)", ticks, "poisson")
    x, y, table = fit.model.exog, ticks["TICKS"].to_numpy(), gf.variance_components(fit)
    parts = dummies(ticks, "BROOD"), dummies(ticks, "LOCATION")
    modes = np.concatenate([own["estimate"] for own in gf.random_effects(fit).values()])
    z, counts = np.hstack(parts), [own.shape[1] for own in parts]

    def llf(parameters):
        sds, effects = np.repeat(parameters[4:], counts), modes
        for _ in range(4):
            mu = np.exp(x @ parameters[:4] + z @ effects)
            information = z.T * mu @ z + np.diag(sds**-2)
            effects = effects + np.linalg.solve(information, z.T @ (y - mu) - effects / sds**2)
        joint = stats.poisson.logpmf(y, mu).sum() - np.sum(effects**2 / sds**2 / 2 + np.log(sds))
        return joint - np.linalg.slogdet(information)[1] / 2

    peak, root = np.r_[fit.params, table["estimate"]], np.diag(np.r_[0, 0, 0, 0, table["se"]])
    root[:4, :4] = np.linalg.cholesky(fit.cov_params())
    bends = derivatives(
        lambda a: derivatives(lambda b: llf(peak + root @ b), a, 3e-3), np.zeros(6), 3e-3
    )
    assert_allclose(fit.llf, llf(peak))
    assert_allclose(
        np.r_[fit.bse, table["se"]] ** 2, np.diag(root @ np.linalg.inv(-bends) @ root.T), rtol=2e-4
    )


def test_quadrature_gives_the_integral():
    fit = gf.glm("count ~ x + (1 | school)", DATA, "negative_binomial", quadrature=20)
    sd, size = gf.variance_components(fit)["estimate"].iloc[0], 1 / fit.family.alpha
    means, effects = fit.predict(DATA, random="zero"), np.linspace(-5, 5, 1001)[:, None]
    logs = stats.nbinom.logpmf(
        DATA["count"].to_numpy(), size, size / (size + means.to_numpy() * np.exp(effects))
    )
    joint = np.exp(logs @ dummies(DATA, "school")) * stats.norm.pdf(effects, 0, sd)
    assert_allclose(fit.llf, np.log(integrate.trapezoid(joint, effects, axis=0)).sum(), rtol=1e-10)


@pytest.mark.parametrize(("response", "family", "options"), [MODELS[k] for k in (0, 3, 4, 5, 6, 8)])
def test_a_frequency_repeats_a_row_in_its_group(response, family, options):
    formula = f"{response} ~ x + (1 + z | school) + (1 | rater)"
    counted = gf.glm(formula, DATA, family, freq_weights="f", **options)
    repeated = gf.glm(formula, DATA.loc[DATA.index.repeat(DATA["f"])], family, **options)
    assert_allclose([counted.llf, counted.bic], [repeated.llf, repeated.bic])
    assert_allclose(counted.conf_int(), repeated.conf_int(), rtol=1e-4, atol=1e-6)
    assert_allclose(
        gf.variance_components(counted), gf.variance_components(repeated), rtol=2e-3, atol=1e-4
    )


def test_units_and_origins_change_nothing():
    formula = "count ~ z + (1 + z | room)"
    plain = gf.glm(formula, DATA, "poisson")
    moved = gf.glm(formula, DATA.assign(z=2e9 + 1e6 * DATA["z"]), "poisson")
    assert_allclose([moved.llf, 1e6 * moved.bse["z"]], [plain.llf, plain.bse["z"]], rtol=1e-5)
    assert_allclose(moved.fittedvalues, plain.fittedvalues, rtol=1e-5)
    formula = "y ~ x + (1 | room)"
    fits = [gf.glm(formula, DATA.assign(y=(DATA["score"] + 1e4) * unit)) for unit in (1e-8, 1, 1e8)]
    assert_allclose([fit.tvalues["x"] for fit in fits], fits[1].tvalues["x"], rtol=1e-5)
    assert all(fit.converged for fit in fits)


def test_many_rows_converge_without_alarm_and_with_the_same_bits_on_any_threads():
    rng, n = np.random.default_rng(1), 120_000
    g, h, x = rng.integers(0, 9000, n), rng.integers(0, 60, n), rng.lognormal(3, 0.5, n)
    eta = 0.01 * x * (1 + rng.normal(0, 0.6, 9000)[g]) + rng.normal(0, 0.5, 9000)[g]
    table = {"y": rng.poisson(np.exp(eta + rng.normal(0, 0.2, 60)[h])), "g": g, "h": h, "x": x}
    one, three = (
        gf.glm("y ~ x + (1 + x | g) + (1 | h)", table, "poisson", threads=k) for k in (1, 3)
    )
    assert one.converged and not one.notes
    assert one.llf == three.llf and one.cov_params().equals(three.cov_params())
    assert gf.random_effects(one)["g"].equals(gf.random_effects(three)["g"])
    found = gf.variance_components(one)
    assert (abs(found["estimate"] - [0.5, 0.006, 0, 0.2]) < 4 * found["se"]).all()


def test_known_variances_give_a_meta_analysis():
    rng = np.random.default_rng(2)
    variances = rng.uniform(0.05, 0.5, 30)
    y = rng.normal(1, np.sqrt(variances + 0.3))
    fit = gf.glm(
        "y ~ (1 | study)",
        {"y": y, "study": range(30)},
        var_weights=1 / variances,
        scale=1,
        reml=False,
    )
    (sd,) = gf.variance_components(fit)["estimate"]
    assert_allclose(
        fit.llf, stats.norm.logpdf(y, fit.params.item(), np.sqrt(variances + sd**2)).sum()
    )


@pytest.mark.parametrize("structure", STRUCTURES[:3])
@pytest.mark.parametrize(("response", "family", "options"), [MODELS[k] for k in (2, 4, 5, 6, 8)])
def test_the_formula_of_the_information_is_what_differences_give(
    monkeypatch, structure, response, family, options
):
    formula = f"{response} ~ x + C(day) + {structure}"
    exact = gf.glm(formula, DATA, family, **options)
    monkeypatch.setattr(search, "has_formula", lambda _: False)
    assert_allclose(exact.bse, gf.glm(formula, DATA, family, **options).bse, rtol=5e-5)
