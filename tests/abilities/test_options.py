"""The options of a fit mean the same for every kind of model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import glmfast as gf
from tests.abilities.twins import DATA, Twin, derivatives

KINDS = ["glm", "multinomial", "ordinal", "zero_inflated", "hurdle", "distributional", "survival"]
GROUPS = np.arange(len(DATA)) % 40
pytestmark = pytest.mark.parametrize("twin", list(map(Twin, KINDS)), ids=KINDS)


@pytest.mark.parametrize("df_correction", [True, False])
def test_clusters_and_t(twin, df_correction):
    given = {"groups": GROUPS, "df_correction": df_correction}
    fit = twin.refit(cov_type="cluster", cov_kwds=given, use_t=True)
    scores = derivatives(lambda b: twin.at(b).logpdf(twin.y), twin.params)
    sums = np.array([np.bincount(GROUPS, own) for own in scores])
    n, p = len(DATA), len(sums)
    expected = twin.covariance @ sums @ sums.T @ twin.covariance * 40 / 39 * (n - 1) / (n - p)
    assert_allclose(fit.bse, np.sqrt(expected.diagonal()), rtol=1e-4)
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.tvalues), 39 if df_correction else n - p))


def test_tolerance_and_start(twin):
    rough, exact = (twin.refit(tol=tol) for tol in (0.5, 1e-9))
    assert rough.fit_history["distance"][-1] <= 0.5 and exact.fit_history["distance"][-1] <= 1e-8
    assert rough.fit_history["iteration"] < exact.fit_history["iteration"]
    assert twin.refit(start_params=exact.params).fit_history["iteration"] <= 1


def test_an_unknown_option_is_refused(twin):
    with pytest.raises((gf.InputError, TypeError), match="toll"):
        twin.refit(toll=1e-3)


def test_a_pickled_fit_can_be_fitted_again(twin):
    back = pickle.loads(pickle.dumps(twin.fit))
    assert_allclose(gf.anova(back), gf.anova(twin.fit))
