"""Shapes and bounds, against SciPy's optimisers."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import glmfast as gf
from tests.smooths.problems import load
from tests.smooths.test_fitting import DATA, policies


@pytest.mark.parametrize("basis", ["cr", "ps"])
@pytest.mark.parametrize(
    ("variable", "shape"), [("Wind", "decreasing"), ("Temp", "increasing"), ("Temp", "decreasing")]
)
def test_a_shape_holds_everywhere_and_costs_no_more_than_it_must(basis, variable, shape):
    rows, sign = load("air"), 1 if shape == "increasing" else -1
    fit = gf.glm(f"Ozone ~ s({variable}, bs='{basis}', shape='{shape}')", rows, "poisson")
    grid = np.linspace(rows[variable].min() - 2, rows[variable].max() + 2, 20_001)
    assert fit.converged
    assert (sign * np.diff(fit.predict({variable: grid}, which="linear"))).min() > -1e-12
    smooth, x, y = fit._parts.curves[0].smooth, fit.model.exog, rows["Ozone"].to_numpy()
    penalty = np.r_[0, gf.smooths(fit)["penalty"].item() * smooth.roughness[0]]
    root = np.linalg.cholesky(np.linalg.inv(x.T * y @ x + np.diag(penalty)))
    rises = sign * np.pad(np.diff(smooth.at(grid[::50]), axis=0), ((0, 0), (1, 0))) @ root

    def loss(own):
        b = root @ own
        mu = np.exp(x @ b)
        return penalty @ b**2 / 2 - stats.poisson.logpmf(y, mu).sum(), root.T @ (
            penalty * b - x.T @ (y - mu)
        )

    start = np.linalg.solve(root, np.eye(len(root))[0] * np.log(y.mean()))
    rises /= np.linalg.norm(rises, axis=1, keepdims=True)
    best = optimize.minimize(
        loss,
        start,
        jac=True,
        method="SLSQP",
        constraints=optimize.LinearConstraint(rises, 0),
        tol=1e-10,
    )
    # SciPy's curve may dip between its points, and ours keeps a little more room than it needs.
    assert -1e-6 < loss(np.linalg.solve(root, fit.params))[0] - best.fun < 0.05
    assert_allclose(fit.mu, np.exp(x @ root @ best.x), rtol=4e-3)


def test_a_shape_that_the_data_have_changes_nothing_and_one_that_they_oppose_is_flat():
    free, rising, falling = (
        gf.glm(f"claims ~ s(log(power), shape={own!r})", DATA, "poisson")
        for own in (None, "increasing", "decreasing")
    )
    assert_allclose(rising.mu, free.mu)
    assert_allclose(falling.mu, DATA["claims"].mean(), rtol=1e-6)
    assert gf.smooths(falling)["edf"].item() < 1e-6
    assert not rising.notes and "go against the shape" in gf.check(falling)["finding"]["warning"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("k", [5, 10])
def test_the_profile_of_the_intercept_beside_a_flat_curve(family, k):
    flat = gf.glm(f"claims ~ s(log(power), k={k}, shape='decreasing')", DATA, family)
    assert_allclose(gf.confint(flat), gf.confint(gf.glm("claims ~ 1", DATA, family)), atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_no_point_within_the_bounds_is_better(seed):
    rng, rows = np.random.default_rng(seed), policies(300, seed)
    x = np.column_stack(
        [
            np.ones(300),
            stats.zscore(rows[["age", "power", "hour"]].to_numpy() @ rng.uniform(-0.2, 1, (3, 3))),
            rng.normal(size=(300, 3)),
        ]
    )
    lower = rng.choice([-np.inf, -0.05, 0, 0.1], 7)
    upper = np.maximum(lower, 0) + rng.choice([0, 0.1, np.inf], 7)
    model = gf.GLM(y := rows["claims"].to_numpy(), x, "poisson")
    fit = model.fit(bounds=dict(zip(model.exog_names, zip(lower, upper, strict=True), strict=True)))

    def loss(b):
        return -stats.poisson.logpmf(y, np.exp(x @ b)).sum(), x.T @ (np.exp(x @ b) - y)

    best = optimize.minimize(
        loss,
        np.zeros(7).clip(lower, upper),
        jac=True,
        bounds=optimize.Bounds(lower, upper),
        options={"ftol": 0, "gtol": 1e-9},
    )
    assert fit.converged and np.all((fit.params >= lower) & (fit.params <= upper))
    assert -fit.llf < best.fun + 1e-8
    assert_allclose(fit.params, best.x, atol=1e-4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_coefficient_on_its_bound_is_an_offset(cov_type, tmp_path):
    bounds = {"region": (None, 0.1), "power": (0, None)}
    fit = gf.glm("claims ~ region + power", DATA, "poisson", bounds=bounds, cov_type=cov_type)
    x = fit.model.exog
    plain = sm.GLM(
        DATA["claims"], x[:, [0, 2, 3]], sm.families.Poisson(), offset=0.1 * x[:, 1]
    ).fit(cov_type=cov_type)
    assert fit.params["region[T.s]"] == 0.1 and np.isnan(fit.pvalues["region[T.s]"])
    assert_allclose(fit.bse.dropna(), plain.bse, rtol=1e-5)
    assert_allclose([fit.aic, fit.df_resid], [plain.aic, plain.df_resid])
    assert_allclose(
        fit.get_prediction().se,
        plain.get_prediction(x[:, [0, 2, 3]], offset=0.1 * x[:, 1]).se,
        rtol=1e-5,
    )
    fit.save(tmp_path / "model.json")
    assert "region[T.s] (on a bound)" in str(gf.load(tmp_path / "model.json").summary())


def test_refits_keep_to_the_bounds():
    bounds = {"region[T.w]": (-0.05, 0.5), "age": (0, None)}
    fit, smaller = (
        gf.glm(f"claims ~ age + region{more}", DATA, "poisson", bounds=bounds)
        for more in (" + hour", "")
    )
    assert_allclose(gf.anova(fit)["statistic"]["hour"], smaller.deviance - fit.deviance)
    assert_allclose(gf.confint(fit)["lower"]["region[T.w]"], -0.05, atol=1e-6)
    assert gf.bootstrap(fit, 20, seed=0).draws["region[T.w]"].min() >= -0.05
    assert gf.step(fit).params.get("age", 0) == 0


def test_what_needs_the_error_of_a_coefficient_on_its_bound_says_so():
    fit = gf.glm("claims ~ age + region", DATA, "poisson", bounds={"age": (0, None)})
    with pytest.warns(gf.DataWarning, match="on a bound"):
        assert gf.anova(fit, test="wald")["pvalue"].isna().tolist() == [True, False]
    for call in (gf.vif, gf.condition_number, lambda own: own.wald_test("age = 0")):
        with pytest.raises(gf.InputError, match="on a bound"):
            call(fit)


def test_a_bound_tames_a_separation_and_alpha_follows():
    rows = DATA.assign(none=(DATA["spread"] == 0) & (DATA.index < 30))
    fit = gf.glm("spread ~ none + age", rows, "negative_binomial", bounds={"none": (-1, 1)})
    plain = gf.glm("spread ~ age", rows, "negative_binomial", offset=-1.0 * rows["none"])
    assert_allclose([fit.llf, fit.family.alpha], [plain.llf, plain.family.alpha], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "bounds", "message"),
    [
        ("age", {"age": (1, 0)}, "the bounds of 'age' cross"),
        ("age", {"age": 0}, "must be a pair"),
        ("age", {"age": (np.nan, 1)}, "must be a pair"),
        ("age", {"agee": (0, 1)}, "'age'"),
        ("age", [(0, 1)], "must be a dict"),
        ("s(age)", {"s(age)": (0, 1)}, "shape="),
        ("age + s(age)", {"age": (0, None)}, "would restrict nothing"),
        ("age + (1 | hour)", {"age": (0, 1)}, "random terms"),
        ("age | hour", {"age": (0, 1)}, "absorbed"),
    ],
)
def test_refusals(terms, bounds, message):
    with pytest.raises(gf.InputError, match=message):
        gf.glm(f"claims ~ {terms}", DATA, "poisson", bounds=bounds)
