import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import glmfast as gf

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


@pytest.mark.parametrize("name", sorted(set(gf.plots.__all__) - {"diagnostics"}))
def test_draws_on_the_given_axes_and_leaves_styles_alone(name):
    styles, (figure, ax) = dict(matplotlib.rcParams), pyplot.subplots()
    fit = fitted(100, "binomial" if name == "roc" else "poisson")
    terms = [NAME] * (name in ("added_variable", "component_residual", "ceres"))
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


def test_rootogram_expects_poisson_frequencies():
    fit = fitted(100)
    counts, roots = gf.plots.rootogram(fit).lines[0].get_data()
    assert roots**2 == pytest.approx([stats.poisson.pmf(count, fit.mu).sum() for count in counts])


def test_missing_matplotlib_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install"):
        gf.plots.qq(fitted(20))
