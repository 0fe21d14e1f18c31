import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmfast as gf
from glmfast.design.matrix import Design
from glmfast.solver.passes import TERMS, row_terms
from glmfast.solver.rows import Rows
from tests.samples import sample

# The mean, and values of η that reach far into both tails.
TAILS = {
    "logit": (lambda e: 1 / (1 + mp.exp(-e)), [-600, -40, -1, 1e-9, 3, 40, 600]),
    "probit": (mp.ncdf, [-35, -9, -1, 1e-9, 0.3, 9, 35]),
    "cloglog": (lambda e: -mp.expm1(-mp.exp(e)), [-600, -40, -1, 1e-9, 3, 6]),
    "loglog": (lambda e: mp.exp(-mp.exp(-e)), [-6, -3, 1e-9, 1, 40, 600]),
    "cauchit": (lambda e: 0.5 + mp.atan(e) / mp.pi, [-1e15, -40, 1e-9, 2, 1e15]),
    "log": (mp.exp, [-600, -40, -1, -1e-12]),
}


@pytest.mark.parametrize("name", TAILS)
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_tails(name, y, every_kernel):
    mean, etas = TAILS[name]
    expected = []
    with mp.workdps(400):
        for eta in map(mp.mpf, etas):
            mu, step = mean(eta), mp.mpf(10) ** -40
            slope, variance = (mean(eta + step) - mu) / step, mu * (1 - mu)
            terms = (y - mu) * slope / variance, slope**2 / variance
            terms += (-2 * mp.log(mu if y else 1 - mu),)
            expected.append([float(term) for term in (mu, *terms)])
    family, rows = gf.families.Binomial(name), Rows(Design(len(etas)), np.full(len(etas), y))
    found = family.link.inverse(etas), *row_terms(rows, family, np.array(etas, float), *TERMS[:3])
    assert_allclose(np.transpose(found), expected, rtol=1e-12)


class OwnProbit(gf.families.links.Link):
    def __call__(self, mu):
        return gf.families.links.Probit()(mu)

    def inverse(self, eta):
        return gf.families.links.Probit().inverse(eta)


@pytest.mark.parametrize(
    ("own", "compiled", "data"),
    [
        (gf.families.Binomial(OwnProbit()), gf.families.Binomial("probit"), "Binomial"),
        (gf.families.Quasi("log", lambda mu: mu), "quasipoisson", "Poisson"),
    ],
)
def test_own_functions_equal_the_compiled_ones(own, compiled, data):
    _, y, x, arguments = sample(data, "Probit", "var_weights", n=70_000)
    fit, expected = (gf.GLM(y, x, family, **arguments).fit() for family in (own, compiled))
    assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=2e-6)
    for name in ("bse", "deviance", "null_deviance"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-8)
