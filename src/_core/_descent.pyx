# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Coordinate descent on a quadratic with an L1 penalty."""

from libc.math cimport copysign, fabs
from scipy.linalg.cython_blas cimport daxpy


def sweep(
    const double[:, ::1] matrix,
    double[::1] pull,
    double[::1] coefficients,
    const double[::1] thresholds,
    const double[::1] tolerances,
    int limit,
):
    """Lower ½ β' · matrix · β − b'β + Σ threshold · |β|, where `pull` is b − matrix · β.

    Both vectors are updated in place. Returns whether a sweep over all coordinates, within the
    limit, found none whose optimality condition missed by more than its tolerance.
    """
    cdef int n = <int>matrix.shape[0], one = 1, j, _
    cdef double curvature, target, change
    cdef bint settled = False, everywhere = True
    for length in (matrix.shape[1], len(pull), len(coefficients), len(thresholds), len(tolerances)):
        if length != n:
            raise ValueError("the sizes differ")
    with nogil:
        for _ in range(limit):
            settled = True
            for j in range(n):
                curvature = matrix[j, j]
                if curvature <= 0 or not (everywhere or coefficients[j] != 0):
                    continue
                target = pull[j] + curvature * coefficients[j]
                target = copysign(max(fabs(target) - thresholds[j], 0.0), target) / curvature
                change = coefficients[j] - target
                if change != 0:
                    coefficients[j] = target
                    daxpy(&n, &change, <double*>&matrix[j, 0], &one, &pull[0], &one)
                    settled = settled and fabs(change) * curvature <= tolerances[j]
            if settled and everywhere:
                break
            # The zeros are looked at again only once the others have come to rest.
            everywhere, settled = settled, False
    return settled
