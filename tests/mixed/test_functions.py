"""Prediction, tests and saving of mixed models."""

import json
import pickle
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import glmfast as gf
from tests.abilities.twins import derivatives
from tests.mixed.problems import HERDS, SLEEP, load, real
from tests.mixed.test_likelihood import DATA

SLEPT = load("sleepstudy")
NODES, SHARES = np.polynomial.hermite_e.hermegauss(150)
SHARES = SHARES / SHARES.sum()


def variances(sds, z):
    first, second, correlation = sds
    return first**2 + 2 * correlation * first * second * z + second**2 * z**2


@pytest.fixture(scope="module")
def sloped():
    return gf.glm("event ~ x + z + (1 + z | room)", DATA, "binomial")


def test_prediction_for_known_new_and_all_groups(sloped):
    new = pd.DataFrame({"x": [1, 2, 0.5], "z": [-1, 2, 9], "room": [3, 77, 5]})
    fixed = sloped.params["Intercept"] + (new[["x", "z"]] @ sloped.params[1:]).to_numpy()
    modes = gf.random_effects(sloped)["room"]["estimate"].unstack().reindex(new["room"]).fillna(0)
    known = fixed + modes["Intercept"].to_numpy() + modes["z"].to_numpy() * new["z"]
    assert_allclose(sloped.predict(new), special.expit(known))
    assert_allclose(sloped.predict(DATA), sloped.fittedvalues)
    assert_allclose(sloped.predict(new[["x", "z"]], random="zero", which="linear"), fixed)
    sds = np.sqrt(variances(gf.variance_components(sloped)["estimate"], new["z"].to_numpy()))
    grid = np.linspace(-9, 9, 3001)
    average = np.trapezoid(
        special.expit(fixed[:, None] + np.outer(sds, grid)) * stats.norm.pdf(grid), grid
    )
    assert_allclose(sloped.predict(new[["x", "z"]], random="average"), average, rtol=1e-8)
    for random in ("zero", "average"):
        assert_allclose(sloped.predict(random=random), sloped.predict(DATA, random=random))
        parts = sloped.predict(lambda: [new[["x", "z"]]] * 2, random=random)
        assert_allclose(parts[3:], sloped.predict(new, random=random))
    assert sloped.predict(new.assign(z=np.nan), random="average").isna().all()
    assert sloped.predict(new.assign(room=[3, None, 5])).isna().tolist() == [False, True, False]
    with pytest.warns(
        gf.DataWarning, match="fitted on levels such as 0, and these are such as '3'"
    ):
        sloped.predict(new.astype({"room": str}))


def test_the_band_of_a_typical_group(sloped):
    new, row = {"x": [1.0], "z": [2.0]}, np.array([1, 1, 2])
    band = sloped.get_prediction(new, which="linear", random="zero")
    assert_allclose(band.se_mean**2, row @ sloped.cov_params() @ row)
    shown = gf.effects(sloped, new)
    assert_allclose(shown[["lower", "upper"]], special.expit(band.conf_int()))
    with pytest.raises(gf.InputError, match=r"get_prediction\(random='zero'\)"):
        sloped.get_prediction(DATA)


def test_the_average_under_the_log_link_is_lognormal_and_under_the_inverse_is_refused():
    fit = gf.glm("count ~ x + (1 | room) + (1 | rater)", DATA, "poisson", exposure="t")
    factor = np.exp(np.sum(gf.variance_components(fit)["estimate"] ** 2) / 2)
    assert_allclose(fit.predict(DATA, random="average"), factor * fit.predict(DATA, random="zero"))
    with pytest.raises(gf.InputError, match="no average"):
        gf.glm(SLEEP, SLEPT, "gamma").predict(SLEPT, random="average")


def test_marginal_effects_are_slopes_of_the_average(sloped):
    found = gf.marginal_effects(sloped)
    for name in ("x", "z"):
        above, below = (
            sloped.predict(DATA.assign(**{name: DATA[name] + h}), random="average")
            for h in (1e-4, -1e-4)
        )
        assert_allclose(found["estimate"][name], (above - below).mean() / 2e-4, rtol=1e-6)


def test_the_errors_of_marginal_effects_allow_for_the_variance():
    rows = DATA.assign(high=np.where(DATA["z"] > 0, "yes", "no"))
    fit = gf.glm("event ~ x + high + (1 | school)", rows, "binomial", quadrature=25)
    x, y, schools = (
        fit.model.exog,
        rows["event"].to_numpy(),
        pd.get_dummies(rows["school"]).to_numpy(float),
    )

    def chances(b, columns=x):
        return special.expit(columns @ b[:3] + b[3] * NODES[:, None])

    def llf(b):
        return np.log(SHARES @ np.exp(np.log(np.abs(1 - y - chances(b)) + 1e-300) @ schools)).sum()

    def effects(b):
        yes, no = (chances(b, np.c_[x[:, :2], np.full(len(x), k)]) for k in (1, 0))
        return (
            SHARES
            @ np.c_[(b[1] * chances(b) * (1 - chances(b))).mean(axis=1), (yes - no).mean(axis=1)]
        )

    peak = np.r_[fit.params, gf.variance_components(fit)["estimate"]]
    covariance = np.linalg.inv(-derivatives(lambda b: derivatives(llf, b, 1e-3), peak, 1e-3))
    slopes, found = derivatives(effects, peak), gf.marginal_effects(fit)
    assert_allclose(found["estimate"], effects(peak), rtol=1e-6)
    assert_allclose(found["se"] ** 2, np.diag(slopes.T @ covariance @ slopes), rtol=1e-3)


def test_fixed_terms_of_a_restricted_fit_are_tested_by_maximum_likelihood():
    # lme4 gives 23.537 for drop1, and 7.3587 to 13.5759 for the profile.
    fit = real("sleep").fit()
    assert_allclose(gf.anova(fit)["statistic"], 23.537, atol=1e-3)
    assert_allclose(gf.confint(fit).loc["Days"], [7.3587, 13.5759], atol=1e-3)
    assert_allclose(gf.anova(fit, test="wald")["statistic"], fit.tvalues["Days"] ** 2)
    wider = gf.glm(SLEEP + " + noise", SLEPT.assign(noise=np.arange(180) % 7))
    assert_allclose(gf.step(wider).llf, fit.llf)
    with pytest.raises(gf.InputError, match="for this model, test"):
        gf.anova(fit, test="f")


def test_compare_allows_for_the_edge_of_a_variance():
    random = ["", "+ (1 | Subject)", "+ (Days || Subject)", "+ (Days | Subject)"]
    fits = [gf.glm(f"Reaction ~ Days {own}", SLEPT) for own in random]
    table = gf.compare(*fits)
    # The first is R's logLik(lm(...), REML = TRUE).
    assert_allclose(table["llf"], [-946.8318, -893.2325, -871.8346, -871.8141], atol=1e-4)
    assert table["parameters"].tolist() == [3, 4, 5, 6]
    assert_allclose(table["pvalue"][1:], stats.chi2.sf(table["statistic"][1:], 1) * [0.5, 0.5, 1])
    row = gf.compare(fits[1], fits[3]).iloc[1]
    assert_allclose(row["pvalue"], stats.chi2.sf(row["statistic"], [1, 2]).mean())
    apart = gf.compare(fits[1], gf.glm("Reaction ~ Days + (0 + Days | Subject)", SLEPT))
    assert apart["pvalue"].isna().all()


def test_compare_refuses_restricted_likelihoods_of_other_fixed_terms():
    fit = real("sleep").fit()
    for fixed in ("1", "I(Days / 10)"):
        with pytest.raises(gf.InputError, match="different fixed terms"):
            gf.compare(fit, gf.glm(f"Reaction ~ {fixed} + (Days | Subject)", SLEPT))
    with pytest.raises(gf.InputError, match="cannot be compared with a full one"):
        gf.compare(fit, real("sleep by ML").fit())
    fits = [
        gf.glm(f"Reaction ~ {own} + (Days | Subject)", SLEPT, reml=False) for own in ("1", "Days")
    ]
    assert_allclose(gf.compare(*fits)["statistic"].iloc[1], 23.537, atol=1e-3)


@pytest.mark.parametrize(("family", "options"), [("gamma", {"link": "log"}), ("gaussian", {})])
def test_a_variance_of_zero_is_exact_and_compares_as_the_plain_model(family, options):
    dyes = load("Dyestuff2").assign(Yield=lambda own: own["Yield"] + 5)
    with pytest.warns(gf.BoundaryWarning, match=r"'Batch' is zero.* leave out \(1 \| Batch\)"):
        fit = gf.glm("Yield ~ (1 | Batch)", dyes, family, **options)
    row = gf.variance_components(fit).iloc[0]
    assert row["estimate"] == row["lower"] == 0 < row["upper"]
    table = gf.compare(gf.glm("Yield ~ 1", dyes, family, **options), fit)
    assert_allclose(table["llf"], fit.llf)
    assert table["pvalue"].iloc[1] == 1


def test_a_correlation_of_one_is_exact():
    effects = np.random.default_rng(0).normal(size=16)[DATA["school"]]
    rows = DATA.assign(y=effects * (1 - DATA["x"]) + np.resize([0.3, -0.3, 0.1], len(DATA)))
    pattern = r"'x' in \(1 \+ x \| school\) is -1.* \(1 \+ x \|\| school\) or \(1 \| school\)"
    with pytest.warns(gf.BoundaryWarning, match=pattern):
        fit = gf.glm("y ~ x + (x | school)", rows)
    assert gf.variance_components(fit)["estimate"].iloc[2] == -1


@pytest.mark.parametrize(("n_groups", "n_fits"), [(15, 150), (1100, 150)])
def test_the_test_of_a_variance_keeps_its_level(n_groups, n_fits):
    rng, pvalues, g = np.random.default_rng(3), [], np.arange(3 * n_groups) // 3
    for _ in range(n_fits):
        rows = {"y": rng.normal(size=len(g)), "g": g}
        with warnings.catch_warnings(action="ignore", category=gf.BoundaryWarning):
            fits = gf.glm("y ~ 1", rows), gf.glm("y ~ (1 | g)", rows)
        pvalues.append(gf.compare(*fits)["pvalue"].iloc[1])
    # Without the correction it would reject half as often, at each level.
    for level in (0.05, 0.3):
        assert stats.binomtest(int(np.sum(np.array(pvalues) < level)), n_fits, level).pvalue > 0.01


def test_the_intervals_of_a_deviation_are_near_the_profile():
    # From lme4's confint of the fits by maximum likelihood.
    found = gf.variance_components(real("sleep by ML").fit())[["lower", "upper"]].to_numpy()
    assert_allclose(
        found[[0, 1, 3]], [[14.381, 37.716], [3.801, 8.753], [22.898, 28.858]], rtol=0.06
    )
    assert_allclose(found[2], [-0.4815, 0.6850], atol=0.07)


def test_the_parametric_bootstrap_draws_new_groups():
    fit = gf.glm("Reaction ~ Days + (1 | Subject)", SLEPT)
    found = gf.bootstrap(fit, 60, "parametric", seed=1)
    assert_allclose(found.bse, fit.bse, rtol=0.3)  # with the modes held, the first is half as large
    with pytest.raises(gf.InputError, match="kind='parametric'"):
        gf.bootstrap(fit, 60)
    with pytest.raises(gf.InputError, match="BCa"):
        found.conf_int(method="bca")


def test_residuals_are_given_the_modes():
    fit = real("sleep").fit()
    expected = (SLEPT["Reaction"] - fit.predict(SLEPT)) / np.sqrt(fit.scale)
    assert_allclose(gf.residuals(fit, "quantile"), expected)


def test_the_summary_has_groups_variances_and_the_intraclass_correlation():
    fit = real("herds").fit()
    facts, (sd,) = fit.summary().tables[0]["value"], gf.variance_components(fit)["estimate"]
    assert (facts["Groups: herd"], facts["herd: sd(Intercept)"]) == ("15", "0.64226")
    assert facts["Intraclass correlation"] == f"{sd**2 / (sd**2 + np.pi**2 / 3):.3f}"
    assert fit.aic == -2 * fit.llf + 10 and not fit.notes


def test_few_binary_rows_a_group_get_a_note():
    assert "quadrature=15" in real("bacteria").fit().notes[0]
    assert not real("bacteria by quadrature").fit().notes


def test_the_plot_ranks_the_levels():
    matplotlib.use("agg")
    fit = gf.glm(
        HERDS,
        load("cbpp").assign(herd=lambda own: "$" + own["herd"].astype(str)),
        "binomial",
        var_weights="size",
    )
    ax, expected = (
        gf.plots.random_effects(fit),
        gf.random_effects(fit)["herd"].sort_values("estimate"),
    )
    assert_allclose(ax.lines[1].get_xdata(), expected["estimate"])
    assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 0], expected[["lower", "upper"]]
    )
    assert ax.get_yticklabels()[0].get_text() == "\\" + expected.index[0]
    with pytest.raises(gf.InputError, match="effect"):
        gf.plots.random_effects(fit, "herd", "period")
    matplotlib.pyplot.close("all")


@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
def test_a_saved_model_is_whole(tmp_path):
    formula = (
        "count ~ x + (1 + scale(z) | school:day) + (0 + x | day:school) + (0 + C(day > 2) || room)"
    )
    fit = gf.glm(formula, DATA, "negative_binomial")
    fit.save(tmp_path / "model.json")
    for other in (
        gf.load(tmp_path / "model.json"),
        fit.without_data(),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert str(other.summary()) == str(fit.summary())
        assert gf.variance_components(other).equals(gf.variance_components(fit))
        assert gf.random_effects(other)["school:day"].equals(gf.random_effects(fit)["school:day"])
        for random in ("estimated", "zero", "average"):
            assert other.predict(DATA[:9], random=random).equals(
                fit.predict(DATA[:9], random=random)
            )
    record = json.loads((tmp_path / "model.json").read_text())
    record["random"]["factors"].reverse()
    (tmp_path / "model.json").write_text(json.dumps(record))
    with pytest.raises(gf.InputError, match="its effects do not fit its levels"):
        gf.load(tmp_path / "model.json")


def test_a_file_grows_with_the_levels(tmp_path):
    rng, sizes = np.random.default_rng(0), []
    for count in (200, 800):
        g, h = rng.integers(0, count, (2, 10 * count))
        y = rng.normal(size=count)[g] + rng.normal(size=count)[h] + rng.normal(size=len(g))
        gf.glm("y ~ (1 | g) + (1 | h)", {"y": y, "g": g, "h": h}).save(tmp_path / "model.json")
        sizes.append((tmp_path / "model.json").stat().st_size)
    assert sizes[1] < 4.2 * sizes[0]


def test_the_intraclass_correlation_does_not_depend_on_the_unit_of_the_weights():
    fits = [
        gf.glm("Reaction ~ Days + (1 | Subject)", SLEPT, var_weights=np.full(180, w))
        for w in (1, 100)
    ]
    assert {fit.summary().tables[0]["value"]["Intraclass correlation"] for fit in fits} == {"0.589"}


@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
def test_the_interval_of_a_slope_covers_also_at_a_correlation_of_one():
    rng, g, covered = np.random.default_rng(5), np.arange(60) // 5, []
    while len(covered) < 30:
        x = rng.normal(size=60)
        y = rng.normal(size=12)[g] + rng.normal(0, 0.3, 12)[g] * x + rng.normal(size=60)
        table = gf.variance_components(gf.glm("y ~ x + (x | g)", {"y": y, "x": x, "g": g}))
        if abs(table["estimate"].iloc[2]) == 1:
            covered.append(table["lower"].iloc[1] < 0.3 < table["upper"].iloc[1])
    assert sum(covered) >= 27


@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (
            lambda: real("sleep by ML").fit(),
            [[14.3815, 37.7160], [3.80116, 8.75337], [-0.48150, 0.68499], [22.8983, 28.8580]],
        ),
        (
            lambda: gf.glm(
                "Reaction ~ Days + (1 | Subject)",
                SLEPT[SLEPT["Subject"].isin([308, 309, 337])],
                reml=False,
            ),
            [[34.6180, 203.749], [29.9077, 51.2019]],
        ),
        (
            lambda: gf.glm("Yield ~ (1 | Batch)", load("Dyestuff2"), reml=False),
            [[0, 2.08404], [2.89283, 4.81583]],
        ),
        (
            lambda: gf.glm("diameter ~ (1 | sample) + (1 | plate)", load("Penicillin"), reml=False),
            [[1.09579, 3.55629], [0.633566, 1.18210], [0.485845, 0.629453]],
        ),
        (
            lambda: gf.glm(
                "I(incidence / size) ~ C(period) + (1 | herd)",
                load("cbpp"),
                "binomial",
                var_weights="size",
            ),
            [[0.346094, 1.09988]],
        ),
    ],
    ids=["slope", "three groups", "at zero", "crossed", "binomial"],
)
def test_profile_intervals_are_those_of_lme4(model, expected):
    found = gf.variance_components(model(), method="profile")
    assert_allclose(found[["lower", "upper"]], expected, rtol=2e-4)


def test_the_profile_of_a_correlation_reaches_one_and_inverts_a_dense_likelihood():
    rows = SLEPT[SLEPT["Subject"].isin([308, 309, 310, 330, 337])]
    fit = gf.glm("Reaction ~ Days + (Days | Subject)", rows, reml=False)
    lower, upper = gf.variance_components(fit, method="profile").iloc[2][["lower", "upper"]]
    z, y = np.column_stack([np.ones(10), np.arange(10)]), rows["Reaction"].to_numpy().reshape(5, 10)

    def deviance(free):
        sds = np.exp(free[2:])
        between = np.outer(sds[:2], sds[:2]) * [[1, lower], [lower, 1]]
        spread = z @ between @ z.T + sds[2] ** 2 * np.eye(10)
        return -2 * stats.multivariate_normal(z @ free[:2], spread).logpdf(y).sum()

    least = optimize.minimize(deviance, [*fit.params, 3.5, 2, 3.2]).fun
    assert upper == 1
    assert_allclose(least + 2 * fit.llf, stats.chi2.ppf(0.95, 1), atol=1e-3)
    with pytest.raises(gf.InputError, match="no training rows"):
        gf.variance_components(fit.without_data(), method="profile")


def test_far_apart_levels_have_right_errors_or_are_refused():
    rng, g = np.random.default_rng(0), np.arange(150) // 5
    effects, noise = rng.normal(size=30), rng.normal(size=150)
    fit = gf.glm("y ~ (1 | g)", {"y": 1e6 * effects[g] + noise, "g": g})
    sd, row = 1e6 * effects.std(ddof=1), gf.variance_components(fit).iloc[0]
    assert_allclose([row["estimate"], fit.bse.iloc[0]], [sd, sd / 30**0.5], rtol=2e-3)
    assert_allclose(row["se"], sd / 58**0.5, rtol=0.03)
    with pytest.raises(gf.InputError, match="lost in rounding"):
        gf.glm("y ~ (1 | g)", {"y": 1e7 * effects[g] + noise, "g": g}, reml=False)


def test_counts_of_millions_without_overdispersion_converge_to_the_poisson_fit():
    rng, g = np.random.default_rng(1), np.arange(150) // 5
    x = rng.normal(size=150)
    rows = {"y": rng.poisson(np.exp(16 + 0.3 * x + rng.normal(size=30)[g])), "x": x, "g": g}
    fit, plain = (gf.glm("y ~ x + (1 | g)", rows, own) for own in ("negative_binomial", "poisson"))
    assert fit.converged and fit.family.alpha < 1e-8 and -1e-4 < fit.llf - plain.llf < 2
