from libc.limits cimport INT_MAX
from libc.math cimport sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dgesvd

from compopt.prox._norm cimport Norm
from compopt.prox._vectors cimport fill, spoil_unless_finite

import math

import numpy as np

from compopt.errors import check_number
from compopt.prox._norm import as_matrix


cdef inline Py_ssize_t lapack_size(Py_ssize_t tall, Py_ssize_t thin) noexcept nogil:
    """The workspace of the blocked form of dgesvd."""
    return tall + 140 * thin


cdef inline void multiply(
    char* flip_a, char* flip_b, int m, int n, int inner, double* a, int lda, double* b, int ldb, double* out
) noexcept nogil:
    cdef double one = 1, zero = 0
    dgemm(flip_a, flip_b, &m, &n, &inner, &one, a, &lda, b, &ldb, &zero, out, &m)


cdef class NuclearNorm(Norm):
    """NuclearNorm(strength)\n--\n
    strength times the sum of the singular values of a d × k point; for a vector, strength ‖x‖₂.

    Parameters
    ----------
    strength : float
        The larger it is, the lower the rank of the solution.
    """

    cdef readonly double strength

    def __init__(self, strength):
        self.strength = check_number("strength", strength)

    def __call__(self, x):
        point = as_matrix(self, x)
        if not np.isfinite(point).all():
            return np.nan
        return self.strength * float(np.linalg.norm(point, "nuc"))

    def check_shape(self, shape):
        if math.prod(shape) > INT_MAX // 2:
            raise ValueError(f"a point of shape {shape} is too large for LAPACK's singular values")

    def work_size(self, d, k):
        thin = min(d, k)
        return d * k + thin * (thin + 1) + lapack_size(max(d, k), thin)

    def _dual_norm(self, v):
        return np.linalg.norm(v, 2) / np.float64(self.strength)

    def scaled(self, factor):
        factor = check_number("factor", factor)
        return NuclearNorm(factor * self.strength) if self._is_as_stated else None

    def __repr__(self):
        return f"{type(self).__name__}(strength={self.strength!r})"

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        # Only the singular vectors V of the shorter side are computed: with B = diag(√(1 - threshold/σ)₊) Vᵀ,
        # the result is Z BᵀB. LAPACK reads z, which is in C order, as its k × d transpose.
        cdef int i, j, info, rank = 0, one = 1, tall = max(d, k), thin = min(d, k)
        cdef int lwork = lapack_size(tall, thin)
        cdef double factor, threshold = step * self.strength
        cdef double* basis = work + d * k
        cdef double* values = basis + thin * thin
        cdef double* scratch = values + thin
        if threshold == 0 or spoil_unless_finite(z, d * k):
            return 0
        if d >= k:
            for i in range(d):
                for j in range(k):
                    work[j * d + i] = z[i * k + j]
        else:
            memcpy(work, z, d * k * sizeof(double))
        dgesvd("N", "A", &tall, &thin, work, &tall, values, NULL, &one, basis, &thin, scratch, &lwork, &info)
        if info:
            return -1
        while rank < thin and values[rank] > threshold:
            factor = sqrt(1 - threshold / values[rank])
            for j in range(thin):
                basis[j * thin + rank] *= factor
            rank += 1
        if rank == 0:
            fill(z, d * k, 0)
        elif d >= k:
            multiply("N", "N", rank, d, k, basis, thin, z, k, work)
            multiply("T", "N", k, d, rank, basis, thin, work, rank, z)
        else:
            multiply("N", "T", k, rank, d, z, k, basis, thin, work)
            multiply("N", "N", k, d, rank, work, k, basis, thin, z)
        return 0
