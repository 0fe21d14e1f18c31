"""What the plots show of rare counts with exposures, where a naive one misleads."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmfast as gf
from tests.plots.test_plots import closed_figures  # noqa: F401


def policies(n=30_000):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"years": rng.uniform(0.003, 1, n), "age": rng.integers(1, 5, n)})
    rows = rows.assign(value=rng.lognormal(0.4, 0.6, n), male=rng.integers(0, 2, n))
    rows["claims"] = rng.poisson(0.1 * rows["years"] * rows["value"] ** 0.5 * 1.1 ** rows["age"])
    rows.loc[0, ["value", "claims"]] = [35, 0]
    return rows


DATA = policies()
FIT = gf.glm(
    "claims ~ C(age, contr.treatment(3)) + value + male", DATA, "poisson", exposure="years"
)


@pytest.mark.parametrize("exposure", [" + offset(log(years))", ""])
def test_a_flat_rate_shows_no_lift(exposure):
    fit = gf.glm(f"claims ~ 1{exposure}", DATA, "poisson", exposure=None if exposure else "years")
    rate = DATA["claims"].sum() / DATA["years"].sum()
    assert_allclose(gf.plots.calibration(fit).lines[-1].get_xydata(), [[rate, rate]])
    assert_allclose(gf.plots.lift(fit, DATA).lines[1].get_ydata(), [rate])
    assert_allclose(gf.plots.lorenz(fit).lines[1].get_xydata(), [[0, 0], [1, 1]])


def test_intervals_are_those_of_the_score_test():
    rows = DATA[:300].assign(event=lambda own: own["claims"] > 0)
    wilson = stats.binomtest(int(rows["event"].sum()), 300).proportion_ci(method="wilson")
    (drawn,) = (
        gf.plots.calibration(gf.glm("event ~ 1", rows, "binomial")).collections[0].get_segments()
    )
    assert_allclose(drawn[:, 1], wilson)
    ax = gf.plots.actual_expected(FIT, "age", rows)
    totals = rows.groupby("age")[["claims", "years"]].sum()
    means = (
        np.array([own[:, 1] for own in ax.collections[0].get_segments()]).T
        * totals["years"].to_numpy()
    )
    assert_allclose((totals["claims"].to_numpy() - means) ** 2 / means, stats.chi2.ppf(0.95, 1))
    assert_allclose([bar.get_height() for bar in ax.figure.axes[1].patches], totals["years"])


@pytest.mark.parametrize(
    "plot",
    [gf.plots.component_residual, gf.plots.ceres, gf.plots.added_variable, gf.plots.box_tidwell],
)
def test_partial_residuals_show_their_trend(plot):
    ax = plot(FIT, "value")
    assert np.ptp(ax.get_ylim()) < 3 and len(ax.collections[1].get_offsets()) == 20


def test_the_partial_residuals_of_a_level_average_to_its_effect():
    ax = gf.plots.component_residual(FIT, "age")
    means = ax.collections[-1].get_offsets()[:, 1]
    assert_allclose(np.delete(means - means[2], 2), FIT.params.iloc[1:4], rtol=1e-5)
    assert [own.get_text() for own in ax.get_xticklabels()] == list("1234")


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_trends_are_level_under_a_true_model(family):
    fit = gf.glm("claims ~ age + log(value)", DATA, family, exposure="years")
    trend = gf.plots.scale_location(fit).lines[-1].get_ydata()
    assert_allclose([part.mean() for part in np.split(trend, 3)], trend.mean(), rtol=0.03)
    assert np.abs(gf.plots.residuals_fitted(fit).lines[-1].get_ydata()).max() < 0.15


def test_one_far_row_flattens_no_effect():
    fit = gf.glm("claims ~ bs(value, df=5)", DATA, "poisson", exposure="years")
    for ax in (gf.plots.effects(fit, "value"), gf.plots.fitted_curve(fit, "value")):
        assert (
            ax.get_ylim()[1] < 1
            and ax.get_xlim()[1] < 20
            and "far rows not shown" in ax.get_xlabel()
        )
    assert gf.plots.effects(fit, {"value": np.linspace(0.2, 35, 99)}).get_ylim()[1] < 1


def test_two_values_are_points_and_the_link_scale_is_straight():
    assert gf.plots.effects(FIT, "male").lines[0].get_linestyle() == "None"
    ax = gf.plots.effects(FIT, "value", scale="link")
    assert_allclose(np.polyfit(*ax.lines[0].get_data(), 1)[0], FIT.params["value"])
    assert len(ax.collections) == len(gf.plots.effects(FIT, "value", rug=False).collections) + 1


def test_coefficients_by_their_column_as_ratios():
    ax = gf.plots.coefficients(FIT, terms="age", ratios=True)
    assert [own.get_text() for own in ax.get_yticklabels()] == ["age[T.1]", "age[T.2]", "age[T.4]"]
    assert_allclose(ax.lines[1].get_xdata(), np.exp(FIT.params.iloc[1:4]))
    assert ax.get_xscale() == "log"
    with pytest.raises(gf.InputError, match="no single term 'value'"):
        gf.plots.coefficients(gf.glm("claims ~ log(value) + sqrt(value)", DATA), terms="value")


def test_labels_hide_neither_each_other_nor_their_points():
    from matplotlib.text import Text

    ax = gf.plots.qq(FIT, "deviance")
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(own) for own in ax.texts]
    points = ax.transData.transform([own.xy for own in ax.texts])
    assert [box.count_overlaps(boxes) for box in boxes] == [1, 1, 1]
    assert not any(box.count_contains(points) for box in boxes)
