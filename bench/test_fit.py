"""Tracks glmfast's own times: pytest bench."""

import numpy as np
import pytest

from bench.workloads import WORKLOADS, fitter


@pytest.mark.parametrize("name", WORKLOADS)
def test_whole_call(benchmark, name):
    _, errors = benchmark(fitter("glmfast", WORKLOADS[name]), *WORKLOADS[name].data())
    assert np.all(errors > 0)
