import pytest

import glmfast as gf


def test_a_column_of_means_is_matched_row_by_row():
    assert gf.families.Gaussian().deviance([1, 2, 3], [[1], [2], [5]]) == 4


@pytest.mark.parametrize(("y", "message"), [([2, -1], "-1 in row 1"), ([1, 2, 3], "sizes")])
def test_bad_input(y, message):
    with pytest.raises(gf.InputError, match=message):
        gf.families.Poisson().deviance(y, [1, 2])
