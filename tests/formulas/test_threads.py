"""Two threads that each put back the warning filters they found would leave the wrong ones."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import glmfast as gf
from tests.formulas.test_new_rows import DATA


@pytest.mark.parametrize(
    "terms",
    [
        "hinge(z) + bs(x, df=4) + C(b, contr.sum) + a",
        "I(dose > 'low') + center(day.dt.day) + I(x.astype(int)) + I(a == 'east')",
    ],
)
def test_formulas_never_swap_the_filters_side_by_side(terms, monkeypatch):
    inside, overlaps = [], []

    class Watched(warnings.catch_warnings):
        def __enter__(self):
            overlaps.extend(set(inside) - {threading.get_ident()})
            inside.append(threading.get_ident())
            time.sleep(0.002)  # lets the other thread in, if it can come
            return super().__enter__()

        def __exit__(self, *error):
            super().__exit__(*error)
            inside.remove(threading.get_ident())

    def work(_):
        own = {"hinge": lambda z: np.maximum(z, 2)}
        gf.glm(f"cost ~ {terms}", DATA, functions=own).predict(DATA)

    work(None)  # an import may swap them, once
    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(warnings, "catch_warnings", Watched)
        list(pool.map(work, range(4)))
    assert (overlaps, warnings.filters) == ([], before)
