# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Cholesky factor, solve and inverse on SciPy's LAPACK.

A factor is a row-major lower triangle L, which LAPACK sees as its column-major upper triangle.
"""

from libc.math cimport isfinite, sqrt
from scipy.linalg.cython_blas cimport dtrsv
from scipy.linalg.cython_lapack cimport dlauu2, dlauum, dpotf2, dpotrf, dtrti2, dtrtri

# Up to this size the unblocked routines are used. They start no BLAS threads, which would change
# the last bits and then spin on the cores that the next pass needs.
cdef int LARGEST_UNBLOCKED = 512


cdef int order_of(const double[:, ::1] matrix) except -1:
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError("the matrix is not square")
    return <int>matrix.shape[0]


def factor(const double[:, ::1] matrix, double shift, double[:, ::1] lower, double[::1] scales):
    """Factor S · matrix · S + shift · I = L L', where S scales the diagonal to ones.

    `lower` must start as zeros. Returns the smallest squared pivot, or 0 if the matrix is not
    positive definite. An empty row and column get the scale 1.
    """
    cdef int n = order_of(matrix), info = 0
    cdef Py_ssize_t i, j
    cdef double smallest = 1
    if order_of(lower) != n or scales.shape[0] != n:
        raise ValueError("the sizes differ")
    if n == 0:
        return smallest
    with nogil:
        for i in range(n):
            scales[i] = 1 / sqrt(matrix[i, i]) if matrix[i, i] > 0 else 1
            for j in range(i + 1):
                lower[i, j] = matrix[i, j] * scales[i] * scales[j]
            lower[i, i] += shift
        if n <= LARGEST_UNBLOCKED:
            dpotf2("U", &n, &lower[0, 0], &n, &info)
        else:
            dpotrf("U", &n, &lower[0, 0], &n, &info)
        for i in range(n):
            if info != 0 or not isfinite(lower[i, i]):
                smallest = 0
            smallest = min(smallest, lower[i, i] * lower[i, i])
    return smallest


def solve(const double[:, ::1] lower, const double[::1] scales, double[::1] vector):
    """Overwrite the vector b with matrix⁻¹ b, and return b' matrix⁻¹ b."""
    cdef int n = order_of(lower), one = 1
    cdef Py_ssize_t i
    cdef double square = 0
    if scales.shape[0] != n or vector.shape[0] != n:
        raise ValueError("the sizes differ")
    if n == 0:
        return square
    with nogil:
        for i in range(n):
            vector[i] *= scales[i]
        dtrsv("U", "T", "N", &n, <double*>&lower[0, 0], &n, &vector[0], &one)
        for i in range(n):
            square += vector[i] * vector[i]
        dtrsv("U", "N", "N", &n, <double*>&lower[0, 0], &n, &vector[0], &one)
        for i in range(n):
            vector[i] *= scales[i]
    return square


def invert_factor(double[:, ::1] lower):
    """Overwrite L with L⁻¹."""
    cdef int n = order_of(lower), info = 0
    with nogil:
        if n > LARGEST_UNBLOCKED:
            dtrtri("U", "N", &n, &lower[0, 0], &n, &info)
        elif n > 0:
            dtrti2("U", "N", &n, &lower[0, 0], &n, &info)
    if info != 0:
        raise ValueError("the factor is singular")


def invert(double[:, ::1] lower, const double[::1] scales):
    """Overwrite L with the whole inverse of the matrix that was factored."""
    cdef int n = order_of(lower), info = 0
    cdef Py_ssize_t i, j, top, left
    if scales.shape[0] != n:
        raise ValueError("the sizes differ")
    invert_factor(lower)
    with nogil:
        if n > LARGEST_UNBLOCKED:
            dlauum("U", &n, &lower[0, 0], &n, &info)
        elif n > 0:
            dlauu2("U", &n, &lower[0, 0], &n, &info)
        # In squares, so that the mirrored writes stay in cache.
        for top in range(0, n, 64):
            for left in range(0, top + 1, 64):
                for i in range(top, min(top + 64, n)):
                    for j in range(left, min(left + 64, i + 1)):
                        lower[i, j] *= scales[i] * scales[j]
                        lower[j, i] = lower[i, j]


def longest_diagonal_block(const double[:, ::1] matrix):
    """Where the longest run of mutually orthogonal columns starts and stops."""
    cdef Py_ssize_t n = order_of(matrix), i, j, start = 0, best_start = 0, best_stop = 0
    with nogil:
        for i in range(n):
            j = i
            while j > start and matrix[i, j - 1] == 0:
                j -= 1
            start = j
            if i + 1 - start > best_stop - best_start:
                best_start, best_stop = start, i + 1
    return best_start, best_stop
