# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Minimizes a quadratic with an L1 penalty: by coordinate descent, and by an active set."""

import numpy as np

from libc.math cimport copysign, fabs, hypot, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport daxpy, drot, dtrsv


def complement(
    const double[:, ::1] matrix,
    const long long[::1] kept,
    const double[:, ::1] left,
    const double[:, ::1] right,
):
    """The kept rows and columns of a square matrix, less left' · right."""
    cdef Py_ssize_t n = kept.shape[0], i, j, k
    cdef const double* source
    cdef double factor
    fitting = left.shape[0] == right.shape[0] and left.shape[1] == right.shape[1] == n
    if not fitting or (n and not 0 <= np.min(kept) <= np.max(kept) < min(np.shape(matrix))):
        raise ValueError("the sizes differ")
    result = np.empty((n, n))
    cdef double[:, ::1] rest = result
    with nogil:
        for i in range(n):
            source = &matrix[kept[i], 0]
            for j in range(n):
                rest[i, j] = source[kept[j]]
            for k in range(left.shape[0]):
                factor = left[k, i]
                for j in range(n):
                    rest[i, j] -= factor * right[k, j]
    return result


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


cdef class ActiveSet:
    """The same minimum exactly, by a Cholesky factor of the coefficients that are not zero.

    The factor follows them as they enter and leave, and is kept from one call to the next.
    """

    cdef const double[:, ::1] matrix
    cdef double[:, ::1] lower
    cdef Py_ssize_t[::1] members
    cdef unsigned char[::1] is_member
    cdef int n, size

    def __init__(self, const double[:, ::1] matrix):
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError("the matrix is not square")
        self.matrix, self.n, self.size = matrix, <int>matrix.shape[0], 0
        self.lower = np.empty((self.n, self.n))
        self.members, self.is_member = np.empty(self.n, np.intp), np.zeros(self.n, np.uint8)

    def minimize(
        self,
        double[::1] pull,
        double[::1] coefficients,
        const double[::1] thresholds,
        const double[::1] tolerances,
        int limit,
    ):
        """As `sweep`, with a limit on the rounds in which coefficients enter."""
        for length in (len(pull), len(coefficients), len(thresholds), len(tolerances)):
            if length != self.n:
                raise ValueError("the sizes differ")
        cdef double[::1] signs = np.empty(self.n), start = np.empty(self.n)
        cdef double[::1] rest = np.empty(self.n), step = np.empty(self.n)
        cdef int one = 1, i, j, _
        cdef double change
        cdef bint settled = False, enters
        with nogil:
            for _ in range(limit):
                settled = True
                for i in range(self.size - 1, -1, -1):
                    if coefficients[self.members[i]] == 0:
                        self.remove(i)
                for j in range(self.n):
                    start[j] = coefficients[j]
                    signs[j] = copysign(1, coefficients[j] if coefficients[j] != 0 else pull[j])
                    rest[j] = pull[j] - thresholds[j] * signs[j]
                    enters = coefficients[j] == 0 and signs[j] * rest[j] > tolerances[j]
                    if self.matrix[j, j] > 0 and (enters or coefficients[j] != 0):
                        settled = settled and fabs(rest[j]) <= tolerances[j]
                        if not enters and not self.is_member[j]:
                            self.add(j)
                if settled:
                    break
                # Those that enter come last, where they are cheapest to remove again.
                for j in range(self.n):
                    enters = coefficients[j] == 0 and signs[j] * rest[j] > tolerances[j]
                    if enters and self.matrix[j, j] > 0:
                        self.add(j)
                self.descend(coefficients, thresholds, signs, rest, step)
                for j in range(self.n):
                    change = start[j] - coefficients[j]
                    if change != 0:
                        daxpy(&self.n, &change, <double*>&self.matrix[j, 0], &one, &pull[0], &one)
        return settled

    cdef void descend(
        self,
        double[::1] coefficients,
        const double[::1] thresholds,
        const double[::1] signs,
        double[::1] rest,
        double[::1] step,
    ) noexcept nogil:
        """Newton's steps on the members. Each ends where one would change its sign, and leaves."""
        cdef int one = 1, i, j, leaving
        cdef double length
        while self.size:
            for i in range(self.size):
                step[i] = rest[self.members[i]]
            dtrsv("U", "T", "N", &self.size, &self.lower[0, 0], &self.n, &step[0], &one)
            dtrsv("U", "N", "N", &self.size, &self.lower[0, 0], &self.n, &step[0], &one)
            length, leaving = 1, -1
            for i in range(self.size):
                j = <int>self.members[i]
                if thresholds[j] > 0 and signs[j] * (coefficients[j] + length * step[i]) < 0:
                    length, leaving = -coefficients[j] / step[i], i
            for i in range(self.size):
                j = <int>self.members[i]
                coefficients[j] += length * step[i]
                rest[j] *= 1 - length
            if leaving < 0:
                return
            coefficients[self.members[leaving]] = 0
            for i in range(self.size - 1, -1, -1):
                j = <int>self.members[i]
                if i == leaving or (
                    thresholds[j] > 0 and signs[j] * coefficients[j] <= 0 and signs[j] * step[i] < 0
                ):
                    coefficients[j] = 0
                    self.remove(i)

    cdef void add(self, int column) noexcept nogil:
        """One that depends on the members gets a tiny pivot, so a step runs until one leaves."""
        cdef int one = 1, i
        cdef double* line = &self.lower[self.size, 0]
        cdef double own = self.matrix[column, column], rest = own
        for i in range(self.size):
            line[i] = self.matrix[column, self.members[i]]
        if self.size:
            dtrsv("U", "T", "N", &self.size, &self.lower[0, 0], &self.n, line, &one)
        for i in range(self.size):
            rest -= line[i] * line[i]
        line[self.size] = sqrt(max(rest, 0.0) + 1e-11 * own)
        self.members[self.size], self.is_member[column] = column, True
        self.size += 1

    cdef void remove(self, int place) noexcept nogil:
        """The lines below move up, and rotations take off the entry that each then has too many."""
        cdef int i, count
        cdef double radius, cosine, sine
        self.is_member[self.members[place]] = False
        self.size -= 1
        for i in range(place, self.size):
            self.members[i] = self.members[i + 1]
            memcpy(&self.lower[i, 0], &self.lower[i + 1, 0], (i + 2) * sizeof(double))
        for i in range(place, self.size):
            radius = hypot(self.lower[i, i], self.lower[i, i + 1])
            cosine, sine = self.lower[i, i] / radius, self.lower[i, i + 1] / radius
            count = self.size - i
            drot(&count, &self.lower[i, i], &self.n, &self.lower[i, i + 1], &self.n, &cosine, &sine)
