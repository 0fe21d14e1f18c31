import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import glmfast as gf
from tests.samples import policies

NAME = r"$\bad{$"


@pytest.fixture(autouse=True)
def closed_figures():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


def fitted(n_rows, family="poisson"):
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.normal(size=(n_rows, 2)), columns=[NAME, "z"])
    y = random.poisson(np.exp(x[NAME] / 2))
    y[7] = 30
    return gf.GLM(y > 0 if family == "binomial" else y, gf.add_constant(x), family).fit()


@pytest.mark.parametrize(
    "name", sorted(set(gf.plots.__all__) - {"diagnostics", "path", "cross_validation"})
)
def test_draws_on_the_given_axes_and_leaves_styles_alone(name):
    styles, (figure, ax) = dict(matplotlib.rcParams), pyplot.subplots()
    fit = fitted(100, "binomial" if name == "roc" else "poisson")
    if name in ("random_effects", "smooths"):
        rows = {"y": [1, 3, 4, 8, 9, 11], NAME: [0, 0, 1, 1, 2, 2]}
        fit = gf.glm(f"y ~ s(`{NAME}`)" if name == "smooths" else f"y ~ (1 | `{NAME}`)", rows)
    if name in ("posteriors", "predictive_check", "traces", "survival"):
        rows = {"y": [1, 3, 4, 8] * 9, NAME: [1, 2, 3, 5] * 9}
        given = {} if name == "survival" else {"method": "laplace"}
        fit = (gf.bayesian if given else gf.survival)(f"y ~ 0 + `{NAME}`", rows, **given)
    of_one = "actual_expected added_variable ceres component_residual effects fitted_curve profile"
    terms = [NAME] * (name in [*of_one.split(), "residuals_predictors"])
    if name == "box_tidwell":
        fit, terms = gf.glm(f"y ~ `{NAME}`", {"y": [1, 3, 4, 8], NAME: [1, 2, 3, 5]}), [NAME]
    assert getattr(gf.plots, name)(fit, *terms, ax=ax) is ax
    figure.savefig(io.BytesIO())  # fails if the name is read as mathematics
    assert ax.has_data()
    assert dict(matplotlib.rcParams) == styles


def test_large_data_keep_the_extreme_row():
    ax = gf.plots.diagnostics(fitted(30_000)).axes[0]
    assert "7" in [text.get_text() for text in ax.texts]
    assert sum(len(points.get_offsets()) for points in ax.collections) < 3000


def test_added_variable_has_the_coefficient_as_its_slope():
    fit = fitted(100)
    x, y = gf.plots.added_variable(fit, "z").collections[0].get_offsets().T
    assert np.sum(x * y) / np.sum(x * x) == pytest.approx(fit.params["z"], abs=1e-6)
    assert np.sum(x * x) ** -0.5 == pytest.approx(fit.bse["z"])


def test_ceres_finds_a_curve_that_a_bent_neighbour_hides():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 2000)
    z = x**2 + random.normal(0, 0.05, 2000)
    fit = gf.glm("y ~ x + z", {"x": x, "z": z, "y": 2 * x**2 + z + random.normal(0, 0.1, 2000)})
    bends = [
        np.polyfit(*plot(fit, "x").collections[0].get_offsets().T, 2)[0]
        for plot in (gf.plots.ceres, gf.plots.component_residual)
    ]
    assert bends[0] == pytest.approx(2, abs=0.15) and abs(bends[1]) < 0.2


def test_plots_of_factors_and_splines():
    data = policies().assign(a=lambda t: t["a"].replace("east", NAME), c=lambda t: "_" + t["c"])
    fit = gf.glm("y ~ bs(x, df=4) + a * c", data, "poisson")
    partial = gf.residuals(fit, "partial")
    drawn = gf.plots.component_residual(fit, "bs(x, df=4)").collections[0].get_offsets()
    assert drawn.data == pytest.approx(np.c_[data["x"], partial["bs(x, df=4)"]])
    for ax in (gf.plots.component_residual(fit, "a"), gf.plots.effects(fit, ["a", "c"])):
        ax.figure.savefig(io.BytesIO())
        assert [label.get_text().count("bad") for label in ax.get_xticklabels()] == [1, 0, 0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_u", "_v"]
    assert gf.plots.added_variable(fit, "a[T.north]").has_data()
    curve = gf.plots.effects(fit, "x").lines[0].get_ydata()
    assert curve == pytest.approx(gf.effects(fit, "x")["estimate"])


def test_the_profile_of_a_poisson_rate():
    fit = gf.glm("y ~ 1", {"y": [1, 0, 2]}, "poisson")
    value, rise = gf.plots.profile(fit, "Intercept").lines[0].get_data()
    assert rise == pytest.approx(6 * (np.exp(value) - 1 - value), abs=1e-7)


def test_rootogram_expects_poisson_frequencies():
    fit = fitted(100)
    counts, roots = gf.plots.rootogram(fit).lines[0].get_data()
    assert roots**2 == pytest.approx([stats.poisson.pmf(count, fit.mu).sum() for count in counts])


def test_missing_matplotlib_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install"):
        gf.plots.qq(fitted(20))
