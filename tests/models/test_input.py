import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import glmfast as gf
from tests.samples import logistic

Y, X = logistic(300, 3)
ONES = np.ones(300)


def changed(array, place, value):
    copy = array.astype(object if isinstance(value, str) else type(value))
    copy[place] = value
    return copy


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog": changed(X, (7, 2), np.nan)}, "'x2' is: NaN, in row 7"),
        ({"exog": changed(X, (7, 1), -np.inf), "missing": "drop"}, "'x1' is: -inf, in row 7"),
        ({"exog": changed(X, (7, 1), np.nan), "var_weights": changed(ONES, 7, 0.0)}, "row 7"),
        ({"exog": changed(X, (7, 1), np.nan), "family": "gaussian"}, "row 7"),
        ({"exog": changed(X, (7, 1), np.nan), "link": "log"}, "row 7"),
        ({"exog": changed(X, (7, 1), 1e200)}, "too large.*row 7"),
        ({"exog": X * [1, 1e-200, 1]}, "too small.*'x1'"),
        ({"exog": changed(X, (4, 1), "n/a")}, "'n/a' in row 4, column 1"),
        ({"exog": X + 0j}, "complex"),
        ({"exog": X[:, :0]}, "no columns"),
        ({"endog": changed(Y, 3, 2.0)}, "outside 0 to 1.*2, in row 3"),
        ({"endog": changed(Y, [3, 9], -2.0), "family": "poisson"}, "2 values.*-2, in row 3"),
        ({"endog": changed(Y + 1, 5, 0.0), "family": "gamma"}, "0, in row 5"),
        ({"endog": changed(Y, 3, np.nan)}, "NaN, in row 3"),
        ({"endog": changed(Y, 3, 1e300), "family": "poisson"}, "too large.*row 3"),
        ({"endog": changed(Y, 3, 1e300), "family": "gaussian"}, "too large.*row 3"),
        ({"endog": Y * 0}, "every value of 'y' is 0"),
        ({"endog": Y[1:]}, "300 rows, but endog has 299"),
        ({"endog": Y[:0], "exog": X[:0]}, "no rows"),
        ({"endog": pd.Series(Y, range(1, 301)), "exog": pd.DataFrame(X)}, "indexes.*row 0"),
        ({"freq_weights": changed(ONES, 8, -1.0)}, "'freq_weights' is: -1, in row 8"),
        ({"var_weights": ONES * 0}, "weight of zero"),
        ({"offset": changed(ONES, 8, np.inf)}, "inf, in row 8"),
        ({"exposure": changed(ONES, 8, 0.0), "family": "poisson"}, "0, in row 8"),
        ({"exposure": ONES}, "needs the log link"),
        ({"family": "poison"}, "family must be one of"),
    ],
)
def test_bad_input(arguments, message):
    arguments = {"endog": Y, "exog": X, "family": "binomial", **arguments}
    before = pickle.dumps(arguments)
    with pytest.raises(gf.InputError, match=message):
        gf.GLM(**arguments).fit()
    assert pickle.dumps(arguments) == before


@pytest.mark.parametrize("row", [0, 777, 99_999])
def test_nan_in_many_rows(row):
    y, x = logistic(100_000, 3)
    with pytest.raises(gf.InputError, match=f"in row {row}"):
        gf.GLM(y, changed(x, (row, 1), np.nan), "binomial").fit()


@pytest.mark.parametrize(
    "option",
    [
        *({"method": "bfgs"}, {"disp": True}, {"maxiter": -1}, {"tol": 0}, {"threads": 0}),
        *({"scale": "x"}, {"cov_type": "HAC"}, {"cov_kwds": {"groups": Y}}, {"progress": "x"}),
        *({"convention": "sas"}, {"start_params": [0]}),
    ],
    ids=lambda option: next(iter(option)),
)
def test_bad_option(option):
    with pytest.raises(gf.InputError, match=next(iter(option))):
        gf.GLM(Y, X, "binomial").fit(**option)


def test_dropped_rows_keep_their_labels():
    frame = pd.DataFrame(changed(X, (7, 1), np.nan), np.arange(300) + 10, list("cab"))
    fit = gf.GLM(changed(Y, 2, np.nan), frame, "binomial", missing="drop").fit()
    kept = np.delete(np.arange(300), [2, 7])
    assert_array_equal(fit.params, gf.GLM(Y[kept], X[kept], "binomial").fit().params)
    assert_array_equal(fit.fittedvalues.index, kept + 10)
    assert np.flatnonzero(fit.predict(frame[list("abc")]).isna()).tolist() == [7]


def test_add_constant_to_no_rows():
    assert gf.add_constant(X[:0]).shape == (0, 4)


def test_a_later_change_of_x_is_noticed():
    x = X.copy()
    fit = gf.GLM(Y, x, "binomial").fit()
    x[:, 1] *= 2
    with pytest.raises(gf.InputError, match="changed since"):
        fit.predict()


def test_prediction_needs_the_offset():
    fit = pickle.loads(pickle.dumps(gf.GLM(Y, X, "poisson", offset=ONES).fit()))
    assert_allclose(fit.predict(X, offset=2), np.exp(X @ fit.params + 2))
    with pytest.raises(gf.InputError, match="offset"):
        fit.predict(X)
