"""Every kind of sparse matrix gives the fit and the predictions of the dense one."""

import dask.array as da
import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import glmfast as gf
from tests.samples import policies

DATA = policies(90)
Y, X = DATA["y"].to_numpy(), np.asarray(formulaic.model_matrix("x + a", DATA))
TWIN = sm.GLM(Y, X, sm.families.Poisson()).fit(tol=1e-12)
FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]


@pytest.mark.parametrize("interface", ["array", "matrix"])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format(name, interface):
    kind = getattr(sparse, f"{name}_{interface}")
    fit = gf.GLM(Y, gf.add_constant(kind(X[:, 1:])), "poisson").fit()
    assert_allclose(fit.params, TWIN.params, atol=1e-6)
    assert_allclose(fit.predict(kind(X)), TWIN.mu, rtol=1e-6)
    assert_allclose(fit.get_prediction(kind(X)).se, TWIN.get_prediction(X).se_mean, rtol=1e-5)


def test_formulaics_matrices():
    y, x = formulaic.model_matrix("y ~ x + a", DATA, output="sparse")
    fit = gf.GLM(y, x, "poisson").fit()
    assert_allclose(fit.predict(x), TWIN.mu, rtol=1e-6)
    assert_allclose(fit.predict(sparse.coo_array(X[7])), TWIN.mu[7], rtol=1e-6)
    slopes = formulaic.model_matrix("0 + x", DATA, output="sparse")
    assert_allclose(gf.add_constant(slopes).toarray(), X[:, :2])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_matrix])
@pytest.mark.parametrize("width", [4, 2])
def test_dask_arrays_of_sparse_blocks(kind, width):
    blocks = da.from_array(X, (50, width)).map_blocks(kind)
    fit = gf.GLM(Y, blocks, "poisson").fit()
    assert_allclose(fit.params, TWIN.params, atol=1e-6)
    assert_allclose(fit.predict(blocks).compute(), TWIN.mu, rtol=1e-6)
