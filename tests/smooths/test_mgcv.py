"""Against mgcv's gam, whose values tests/reference/smooths.R writes."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.smooths.problems import MODELS, fit, load, new_rows

R = json.loads((Path(__file__).parents[1] / "reference/smooths.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_real_data(name):
    own, expected, rows = fit(name), R[name], new_rows(name)
    table, has_groups = gf.smooths(own), name.startswith("groups")
    errors = own.get_prediction(
        rows, which="linear", random="zero" if has_groups else "estimated"
    ).se
    # Maximum likelihood depends a little on which curves count as penalised. With groups, mgcv's
    # errors take their variance as known.
    digits = 2e-3 if name == "by ML" or has_groups else 2e-4
    assert own.converged
    assert np.abs((own.predict(rows, which="linear") - expected["eta"]) / errors).max() < digits
    assert_allclose(table["edf"], expected["edf"], atol=digits)
    assert_allclose(own.params.iloc[0], expected["intercept"], atol=digits * own.bse.iloc[0] * 5)
    if name != "tweedie":  # where mgcv has the likelihood's dispersion, and not Pearson's
        assert_allclose(own.scale, expected["scale"], rtol=digits)
    assert_allclose(
        errors / own.scale**0.5, np.divide(expected["se"], expected["scale"][0] ** 0.5), rtol=digits
    )
    if expected["shape"]:
        shape = own.family.var_power if name == "tweedie" else 1 / own.family.alpha
        assert_allclose(shape, expected["shape"], rtol=digits)
    bends = table["edf"].to_numpy() > 1.01
    if name not in ("held", "surface"):
        assert_allclose(
            table["penalty"][bends],
            np.array(expected["penalty"])[: len(table)][bends],
            rtol=5 * digits,
        )
    if (
        name != "cyclic" and not has_groups
    ):  # it has another test for a curve without a straight part
        assert_allclose(table["df"], expected["df"], atol=digits)
        telling = np.array(expected["pvalue"]) > 1e-5
        assert_allclose(table["pvalue"][telling], np.array(expected["pvalue"])[telling], rtol=0.2)
        assert (table["pvalue"][~telling] < 1e-4).all()


def test_it_finds_a_minimum_that_mgcv_misses():
    # mgcv stops at 25, where its own criterion is 1792.2. At 2.0e6 that is 1788.2.
    found = gf.glm("medv ~ chas + s(crim) + s(dis)", load("homes"), var_weights="rm")
    assert_allclose(gf.smooths(found)["penalty"].iloc[0], 2.0e6, rtol=0.05)
