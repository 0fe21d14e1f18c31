"""What is too large is refused before the work, as a child with little memory and time shows."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import glmfast as gf

CHILD = """
import json, resource, sys
import numpy as np, glmfast as gf
resource.setrlimit(resource.RLIMIT_AS, (2_000_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (40,) * 2)
for formula, n_rows, way in json.loads(sys.argv[1]):
    rows = np.arange(n_rows)
    data = {"y": rows % 3, "x": np.sqrt(rows), "id": rows, "pair": rows // 2}
    try:
        if way == "glm":
            gf.glm(formula, data, "poisson")
        elif way == "fit":
            gf.GLM.from_formula(formula, data, "poisson").fit()
        elif way == "stream":
            gf.glm(formula, lambda: iter([data]), "poisson")
        else:
            gf.multinomial(formula, data)
        print("fitted")
    except gf.InputError as error:
        print(error)
"""
CASES = {
    ("y ~ bs(x, df=30000)", 100_000, "glm"): "limit for a spline is 5,000",
    ("y ~ cr(x, 30000)", 100_000, "fit"): "limit for a spline is 5,000",
    ("y ~ cc(x, knots=np.arange(9999) / 99)", 100_000, "stream"): "limit for a spline is 5,000",
    ("y ~ center(bs(x, df=4000))", 100_000, "glm"): "4,000 columns of 100,000 rows would need",
    ("y ~ bs(x, degree=3000)", 500, "stream"): "degree is 3,000, and the limit is 100",
    ("y ~ poly(x, 600)", 500, "glm"): "degree is 600, and the limit is 100",
    ("y ~ poly(x, 10**9, raw=True)", 500, "multinomial"): "the limit is 100",
    ("y ~ poly(x, 50)", 50, "glm"): "limit for 50 distinct values is 49",
    ("y ~ C(pair, contr.helmert)", 30_000, "glm"): "limit for these contrasts is 2,000",
    ("y ~ C(pair, contr.poly)", 3000, "fit"): "limit for these contrasts is 101",
    ("y ~ C(id)", 200_000, "glm"): "limit is 20,000; 'C(id)' alone has 199,999",
    ("y ~ C(id)", 30_000, "fit"): "limit is 20,000; 'C(id)' alone has 29,999",
    ("y ~ C(id)", 4000, "glm"): "one for nearly every row",
    ("y ~ C(id)", 4000, "fit"): "one for nearly every row",
    ("y ~ C(id)", 4000, "stream"): "one for nearly every row",
    ("y ~ C(id)", 4000, "multinomial"): "one for nearly every row",
    ("y ~ C(pair)", 38_000, "glm"): "GB of memory, and the limit of this process",
    ("y ~ C(id):C(pair)", 30_000, "fit"): "limit for any design is 10,000,000",
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_limits_come_before_the_work():
    lean = {"OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    command = [sys.executable, "-c", CHILD, json.dumps(list(CASES))]
    child = subprocess.run(command, capture_output=True, text=True, env=os.environ | lean)
    assert child.returncode == 0, child.stderr
    for (case, message), said in zip(CASES.items(), child.stdout.splitlines(), strict=True):
        assert message in said, case


def test_an_elastic_net_takes_a_formula_that_is_too_wide_to_fit():
    data = {"y": np.arange(60.0) // 3, "shop": np.arange(60) // 3}
    model = gf.GLM.from_formula("y ~ C(shop)", data, max_coefficients=5)
    penalized = gf.elastic_net(model, [1e-7]).at(1e-7)
    np.testing.assert_allclose(penalized.predict(data), data["y"], atol=0.01)
    for unpenalized in (model.fit, penalized.refit):
        with pytest.raises(gf.InputError, match=r"limit is 5; 'C\(shop\)' alone has 19"):
            unpenalized()


def test_a_level_for_each_row_is_fitted_on_request():
    data = {"y": np.arange(2100.0) % 7, "id": np.minimum(np.arange(2100), 2050)}
    fit = gf.glm("y ~ C(id)", data, max_coefficients=20_001)
    np.testing.assert_allclose(fit.mu[:2050], data["y"][:2050], atol=1e-7)
