"""Dates mean the same as Python objects in pandas and as they come from Parquet."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import glmfast as gf

START = datetime.date(2020, 3, 1)
DAYS = [datetime.date(year, 3, 1) for year in (1999, 2020, 2024, 9999)] * 3
DATA = pd.DataFrame({"y": np.sin(np.arange(12)), "day": DAYS, "start": START})
TERMS = {
    "I(day.dt.year)": lambda day: day.year,
    "I((day - start).dt.days)": lambda day: (day - START).days,
    "I(day == START)": lambda day: day == START,
    "I(day > START)": lambda day: day > START,
    "I(day >= '2020-03-01')": lambda day: day >= START,
    "I(day.isin([START]))": lambda day: day == START,
}


def expected(values):
    x = np.array(list(values), float)
    return np.polyval(np.polyfit(x, DATA["y"], 1), x)


@pytest.fixture
def holders(tmp_path):
    DATA.to_parquet(tmp_path / "all.parquet")
    return DATA, pl.from_pandas(DATA), tmp_path / "all.parquet"


@pytest.mark.parametrize("term", TERMS)
def test_fitted_on_one_and_predicted_on_another(term, holders):
    for training in holders:
        fit = gf.glm(f"y ~ {term}", training)
        for new in holders:
            assert_allclose(fit.predict(new), expected(map(TERMS[term], DAYS)))


def test_levels_of_dates_are_found_in_any_holder(holders, tmp_path):
    means = DATA.groupby("day")["y"].transform("mean")
    for training in holders:
        gf.glm("y ~ C(day)", training).save(tmp_path / "model.json")
        for new in (*holders, {"day": list(map(str, DAYS))}):
            assert_allclose(gf.load(tmp_path / "model.json").predict(new), means)


def test_a_function_gets_the_objects_that_it_was_fitted_on(holders):
    def years_since(days):
        return days.map(lambda day: (day - START).days / 365)

    fit = gf.glm("y ~ years_since(day)", DATA)
    for new in holders:
        assert_allclose(fit.predict(new), expected(years_since(DATA["day"])))
