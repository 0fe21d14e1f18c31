"""A program that was written against the first release still runs, and gets the same numbers."""

import json
import pkgutil
import warnings
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.release import program

PINNED = json.loads(Path(__file__).with_name("first.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# It had no docstring, and took objects that no program could have.
del PINNED["interface"]["glmfast.results.prediction.Prediction.of"]
# Corrected results: a weight of 1 for weighted rows, a null model with the full model's alpha,
# and a model-based error of alpha in a robust fit.
PINNED["interface"]["glmfast.results.prediction.Prediction.prediction_interval"][-1][-1] = "None"
del PINNED["numbers"]["arrays"]["llnull"], PINNED["numbers"]["arrays"]["shape_se"]


@pytest.fixture(scope="module")
def results():
    with warnings.catch_warnings(action="ignore"):
        return program.run()


@pytest.mark.parametrize("path", PINNED["interface"])
def test_a_name_takes_the_same_calls(path):
    thing, old = pkgutil.resolve_name(path), PINNED["interface"][path]
    if old is None:
        assert thing is not None
        return
    new = [list(parameter) for parameter in program.signature(thing)]
    positional = [parameter for parameter in old if parameter[1] in POSITIONAL]
    assert new[: len(positional)] == positional
    assert [parameter for parameter in old if parameter not in new] == []
    assert [p for p in new if p not in old and p[2] is None and "VAR" not in p[1]] == []


@pytest.mark.parametrize("name", PINNED["attributes"])
def test_a_result_has_its_attributes(name, results):
    assert set(PINNED["attributes"][name]) <= set(dir(results[name]))


def assert_has(found, pinned, place):
    if isinstance(pinned, list):
        assert_allclose(found, pinned, rtol=2e-5, atol=1e-9, err_msg=place)
    else:
        for key in pinned:
            assert_has(found[key], pinned[key], f"{place} {key}")


@pytest.mark.parametrize("name", PINNED["numbers"])
def test_a_result_has_its_numbers(name, results):
    assert_has(program.numbers(results[name]), PINNED["numbers"][name], name)
