"""The compiled operations against NumPy, at sizes around the vector and block borders."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special

import glmfast as gf
from glmfast.design.coded import CodedColumns, Pieces
from glmfast.design.joining import side_by_side
from glmfast.design.matrix import Design
from tests.samples import logistic


def assert_twins(design, twin):
    rng = np.random.default_rng(0)
    beta, values = rng.normal(size=twin.shape[1]), rng.normal(size=len(twin))
    groups = rng.integers(0, 3, len(twin), np.int32)
    for found, expected in [
        (design.to_dense(), twin),
        (design.times(beta), twin @ beta),
        (design.transposed_times(values), values @ twin),
        (design.gram(values), twin.T * values @ twin),
        (design.weighted_squares(values), values @ twin**2),
        (design.quadratic_forms(np.outer(beta, beta)), (twin @ beta) ** 2),
        (design.group_sums(values, groups, 3), np.eye(3)[groups].T * values @ twin),
    ]:
        assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("n", [1, 3, 4, 5, 127, 128, 129, 257])
def test_dense(n, every_kernel):
    for p in (1, 2, 3, 4, 5, 7, 8, 9, 13, 33):
        x = np.random.default_rng(p).normal(size=(n, p))
        for layout in (x, np.asfortranarray(x), x[::-1, ::-1]):
            assert_twins(Design(n, (layout,)), layout)


def test_coded_sparse_and_views(every_kernel):
    rng = np.random.default_rng(0)
    x, first, second = rng.normal(size=(300, 2)), *rng.integers(-1, 4, (2, 300), np.int32)
    twin = np.c_[x, np.eye(5, 4)[first], np.eye(5, 4)[second] * x[:, :1]]
    coded = Design(300, (x,), (CodedColumns(first, 4), CodedColumns(second, 4, x[:, 0].copy())))
    mix, rows = rng.normal(size=(10, 2)), rng.permutation(300)[:200]
    for design in (coded, Design(300, (x,), sparse=sparse.csr_array(twin[:, 2:]))):
        assert_twins(design, twin)
        assert_twins(design.take(slice(3, 200, 2)), twin[3:200:2])
        with pytest.raises(IndexError):
            design.take(slice(10, 20)).take([-1])
        with pytest.raises(ValueError, match="twice"):
            design.select([1, 1])
        assert_twins(design.take(rows).select([7, 0, 3]), twin[rows][:, [7, 0, 3]])
        assert_twins(design.with_combinations(mix), np.c_[twin, twin @ mix])
        assert_twins(design.take(rows).with_columns(x[:200]), np.c_[twin[rows], x[:200]])


def bernstein(x, breaks):
    piece = np.clip(np.searchsorted(breaks, x, "right") - 1, 0, len(breaks) - 2)
    t = (x - breaks[piece]) / np.diff(breaks)[piece]
    values = np.c_[(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]
    return (np.eye(len(breaks) - 1)[piece, :, None] * values[:, None]).reshape(len(x), -1)


@pytest.mark.parametrize("n", [5, 300, 20_001])
@pytest.mark.parametrize("n_dense", [0, 1, 5])
def test_crossed_factors_and_splines(n, n_dense, every_kernel):
    rng = np.random.default_rng(n)
    x, z, breaks = rng.normal(size=(n, n_dense)), rng.random(n), np.array([0, 0.2, 0.25, 1])
    parts, columns = [], [x]
    for k, width in enumerate([1, 2, 7, 1, 3, 4, 30, 2, 5, 130, 2, 1, 1, 3]):
        codes = rng.integers(-1, width, n).astype("i2" if width > 99 else ("i1", "i4")[k % 2])
        values = rng.normal(size=n) if k in (2, 5, 7) else None
        pieces = Pieces(rng.random(n), breaks) if k in (4, 7) else None
        parts.append(CodedColumns(codes, width, values, pieces))
        own = np.eye(width + 1, width)[codes] * (1 if values is None else values[:, None])
        if pieces:
            own = (own[:, :, None] * bernstein(*pieces)[:, None]).reshape(n, -1)
        columns.append(own)
    design = Design(n, (x,), (*parts, CodedColumns(None, 1, pieces=Pieces(z, breaks))))
    twin, rows = np.hstack([*columns, bernstein(z, breaks)]), rng.permutation(n)[: n // 2]
    assert_twins(design, twin)
    assert_twins(design.take(rows), twin[rows])
    assert_array_equal(design.using_threads(1).gram(z), design.using_threads(3).gram(z))
    beta, shifts = rng.normal(0, 0.1, twin.shape[1]), rng.normal(size=17 if n_dense else 1)
    found = design.shifted_means(gf.families.Binomial()._kernel(), beta, z, z, shifts)
    means = special.expit(twin @ beta + z + shifts[:, None])
    slopes = z * means * (1 - means)
    for own, expected in zip(found, (means @ z, slopes.sum(axis=1), slopes @ twin), strict=True):
        assert_allclose(own, expected, rtol=1e-11, atol=1e-11)


def test_designs_side_by_side_store_what_they_share_once():
    rng = np.random.default_rng(0)
    (x, z), codes = rng.normal(size=(2, 200)), rng.integers(-1, 3, 200, np.int32)
    first = Design(200, (x, z), (CodedColumns(codes, 3),), mapping=np.array([4, 0, 1, 2]))
    second = Design(200, (z.copy(), -x), (CodedColumns(codes.copy(), 3), CodedColumns(codes, 3, x)))
    both = side_by_side([first, second])
    assert (len(both.dense), len(both.coded)) == (3, 2)
    assert_twins(both, np.c_[first.to_dense(), second.to_dense()])


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1", "?"])
def test_layouts_give_the_same_bits(dtype, tmp_path, every_kernel):
    y, x = logistic(700, 9)
    x = (np.abs(x) * 1.5).astype(int).astype(dtype)
    np.save(tmp_path / "x.npy", x)
    expected = gf.GLM(y, x.astype(float), "binomial").fit().params
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    for layout in (x, np.asfortranarray(x), np.repeat(x, 2, axis=1)[:, ::2], mapped):
        assert_array_equal(gf.GLM(y, layout, "binomial").fit().params, expected)


@pytest.mark.parametrize("convert", [np.asarray, np.asfortranarray, np.float32, sparse.csr_array])
def test_x_is_not_copied(convert):
    y, x = logistic(60_000, 40)
    given = convert(x)
    tracemalloc.start()
    gf.GLM(y, given, "binomial").fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4
