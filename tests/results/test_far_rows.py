"""Residuals of a row whose mean has rounded to an end of its range."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf

X, Y = np.arange(1.0, 9.0), np.array([1, 1, 0, 1, 0, 1, 0, 0])
# The lower and the upper tail of each inverse link, and its slope.
TAILS = {
    "logit": (
        lambda t: 1 / (1 + mpmath.exp(-t)),
        lambda t: 1 / (1 + mpmath.exp(t)),
        lambda t: 1 / (2 + 2 * mpmath.cosh(t)),
    ),
    "probit": (mpmath.ncdf, lambda t: mpmath.ncdf(-t), mpmath.npdf),
    "cloglog": (
        lambda t: -mpmath.expm1(-mpmath.exp(t)),
        lambda t: mpmath.exp(-mpmath.exp(t)),
        lambda t: mpmath.exp(t) * mpmath.exp(-mpmath.exp(t)),
    ),
}


@pytest.mark.parametrize("link", TAILS)
@pytest.mark.parametrize("far", [60, 110, 1500, 9000, -40, -60, -110])
def test_binomial_working_residuals(link, far):
    x, y = gf.add_constant([*X, far]), np.append(Y, far < 0)
    fit = gf.GLM(y, x, "binomial", link=link).fit()
    lower, upper, slope = TAILS[link]
    with mpmath.workdps(60):
        eta = mpmath.mpf(x[-1] @ fit.params)
        wanted = (upper(eta) if y[-1] else -lower(eta)) / slope(eta)
    assert_allclose(fit.resid_working[-1], float(wanted), rtol=1e-9)
    for kind in ("response", "pearson", "deviance", "anscombe"):
        assert abs(getattr(fit, f"resid_{kind}")[-1]) < 1e-3


@pytest.mark.parametrize(
    "family",
    [
        "poisson",
        "gaussian",
        gf.families.NegativeBinomial(alpha=0.5),
        gf.families.Tweedie(var_power=1.5),
    ],
)
def test_a_far_zero_under_the_log_link(family):
    link = "log" if isinstance(family, str) else None
    y = [9, 6, 7, 3, 4, 1, 2, 1, 0]
    fit = gf.GLM(y, gf.add_constant([*X, 9000]), family, link=link).fit()
    assert fit.resid_working[-1] == pytest.approx(-1)  # (0 − μ) / μ
    for kind in ("response", "pearson", "deviance", "anscombe"):
        assert getattr(fit, f"resid_{kind}")[-1] == pytest.approx(0)


def test_the_anscombe_residual_of_a_failure_that_was_all_but_impossible():
    fit = gf.GLM([*Y, 0], np.ones(9), "binomial", offset=[*Y * 0, 45]).fit()
    wanted = -float(mpmath.beta(2 / 3, 2 / 3)) * np.exp((45 + fit.params[0]) / 6)
    assert fit.resid_anscombe[-1] == pytest.approx(wanted)
