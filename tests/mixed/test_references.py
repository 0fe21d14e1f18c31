"""Against glmmTMB and lme4, whose values tests/reference/mixed.R writes."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from tests.mixed.problems import N_AWKWARD, REAL, awkward, real

R = json.loads((Path(__file__).parents[1] / "reference/mixed.json").read_text())


def covariance(table, group):
    own = table["estimate"][table.index.str.startswith(f"{group}: ")]
    sds, correlations = (
        own[own.index.str.contains(kind, regex=False)] for kind in (": sd(", ": cor(")
    )
    found = np.diag(sds**2)
    for correlation in correlations:
        found[0, 1] = found[1, 0] = correlation * sds.prod()
    return found


@pytest.mark.parametrize("name", REAL)
def test_real_data(name):
    fit = real(name).fit()
    table, effects = gf.variance_components(fit), gf.random_effects(fit)
    assert fit.converged and R["real"][name]
    for peer, expected in R["real"][name].items():
        assert np.abs((fit.params - expected["params"]) / fit.bse).max() < 1e-4
        # Both peers take differences with a step of 0.001 in the coefficients' own units, which is
        # a third of a standard error for the ticks' height. The dense twin has those to 1e-4.
        assert_allclose(
            fit.bse, expected["bse"], rtol=3e-3 if "ticks" in name or "aggr" in name else 5e-5
        )
        if name != "herds by quadrature":  # where lme4 leaves out the binomial coefficients
            assert_allclose(fit.llf, expected["llf"], rtol=0, atol=1e-7)
        spread = fit.family.alpha**-1 if "negative" in name else fit.scale
        assert_allclose(spread, expected["sigma"] ** (1 if "ticks" in name else 2), rtol=1e-4)
        for group, matrix in expected["covariances"].items():
            assert_allclose(covariance(table, group), np.atleast_2d(matrix), rtol=1e-3)
            own, theirs = effects[group], expected["effects"][group]
            own = own.xs("Intercept", level="effect") if "effect" in own.index.names else own
            own.index = [":".join(k) if isinstance(k, tuple) else str(k) for k in own.index]
            assert_allclose(
                own["estimate"][theirs["levels"]], theirs["modes"], rtol=1e-3, atol=1e-5
            )
            if peer == "lme4":
                assert_allclose(own["se"][theirs["levels"]], theirs["se"], rtol=1e-4)


@pytest.mark.parametrize("first", range(0, N_AWKWARD, 20))
def test_glmmtmb_finds_no_higher_likelihood_on_awkward_problems(first):
    for seed in range(first, first + 20):
        with warnings.catch_warnings(action="ignore", category=gf.BoundaryWarning):
            fit = awkward(seed).fit()
        assert fit.converged and np.isfinite(fit.bse).all(), seed
        assert fit.llf > R["awkward"][seed] - 1e-6, seed
