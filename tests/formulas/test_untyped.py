"""Models that glmfast 0.1 fitted to Parquet predict the same, although it read columns otherwise.

That release wrote the files in `saved`, from the folder that `write` makes.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import glmfast as gf

SAVED = Path(__file__).parent / "saved"
ROW = np.arange(90)
PLAIN = pd.DataFrame(
    {
        "row": ROW,
        "y": np.sin(ROW) + ROW % 4,
        "town": np.array(["Bern", "Zürich", "l'Isle"])[ROW // 7 % 3],
        "flag": ROW % 2 == 0,
        "dose": (ROW % 3 + 1) / 2,
        "code": ROW // 30 + 1,
        "k": ROW % 5 + 1,
        "answer": np.where(ROW % 11 < 5, "true", "false"),
        "urban": ROW % 13 < 6,
    }
)
# The formula that was saved, and one that says the same of the plain table.
MODELS = {
    "levels": ("town + flag + C(dose) + C(code) + k",) * 2,
    "code": (
        """I(town == "b'Bern'") + I(flag == 'true') + I(dose.isin(['0.5'])) + I(code == 1)"""
        " + log(k) + I(urban * (answer == 'true'))",
        "I(town == 'Bern') + flag + I(dose == 0.5) + I(code == 1)"
        " + np.log(k) + I(urban & (answer == 'true'))",
    ),
}


def write(folder):
    stored = PLAIN.assign(
        town=PLAIN["town"].map(str.encode),
        code=PLAIN["code"].map("{:02}".format),
        k=PLAIN["k"].astype("category"),
    )
    stored.to_parquet(folder, partition_cols=["flag", "dose", "code"])


@pytest.mark.parametrize("name", MODELS)
def test_the_same_predictions_even_when_saved_again(name, tmp_path):
    write(folder := tmp_path / "rows")
    expected = smf.ols(f"y ~ {MODELS[name][1]}", PLAIN).fit().fittedvalues
    gf.load(SAVED / f"{name}.json").save(tmp_path / "again.json")
    for path in (SAVED / f"{name}.json", tmp_path / "again.json"):
        assert_allclose(gf.load(path).predict(folder, key="row").sort_index(), expected)
        in_memory = PLAIN.assign(town=PLAIN["town"].map(str.encode))
        assert_allclose(gf.load(path).predict(in_memory), expected)
