import pytest

import glmfast as gf
from tests.solver.awkward import KINDS, deviance, lowest_deviance_near, problem


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::glmfast.BoundaryWarning")
def test_the_default_start_reaches_an_optimum(kind):
    for seed in range(25):
        arguments = problem(kind, seed)
        fit = gf.GLM(**arguments).fit()
        reached = deviance(fit.params, **arguments)
        assert fit.converged, seed
        assert fit.deviance == pytest.approx(reached, rel=1e-8), seed
        assert reached - lowest_deviance_near(fit, arguments) < 1e-6, seed
