from libc.math cimport INFINITY, M_LN2, fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from compopt._simd cimport log1p_unit, vector_exp, vectorised
from compopt.loss.base cimport Loss

import numpy as np

from compopt.loss._labels import encode_signs, predict_signs


cdef vectorised values(const double* z, const double* y, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = max(-y[i] * z[i], 0.0) + log1p_unit(vector_exp(-fabs(z[i])))


cdef vectorised slopes(const double* z, const double* y, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = -y[i] / (1 + vector_exp(y[i] * z[i]))


cdef inline double log_of_fraction(double x) noexcept nogil:
    """log(x) for a normal x up to 1/2, from its exponent and its mantissa."""
    cdef uint64_t bits, part
    cdef double exponent, mantissa
    memcpy(&bits, &x, 8)
    part = (bits >> 52) | 0x4330000000000000ULL  # 2^52 plus the biased exponent
    memcpy(&exponent, &part, 8)
    part = (bits & 0x000FFFFFFFFFFFFFULL) | 0x3FF0000000000000ULL
    memcpy(&mantissa, &part, 8)
    return (exponent - 4503599627371519.0) * M_LN2 + log1p_unit(mantissa - 1)


cdef vectorised entropies(double* p, Py_ssize_t count) noexcept nogil:
    """p log p + (1 - p) log(1 - p), in place."""
    cdef Py_ssize_t i
    cdef double small, value
    for i in range(count):
        small = min(p[i], 1 - p[i])
        value = small * log_of_fraction(max(small, 1e-300)) - (1 - small) * log1p_unit(small / (1 - small))
        p[i] = value if small >= 0 else INFINITY


cdef class Logistic(Loss):
    """log(1 + exp(-yz)), for any two labels; the larger is y = +1."""

    smoothness = 0.25

    def encode(self, y):
        return encode_signs(y)

    def conjugate(self, s, y):
        result = np.array(-np.multiply(s, y), dtype=np.float64, order="C")
        cdef double[::1] flat = result.reshape(-1)
        if result.size:
            entropies(&flat[0], len(flat))
        return result

    def separates(self, z, y):
        return bool((z * y > 0).all())

    def probabilities(self, z):
        return np.exp(-np.logaddexp(0, np.column_stack([z, np.negative(z)])))

    def predict(self, z):
        return predict_signs(z)

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        values(z, y, out, count)
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        slopes(z, y, out, count)
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = fabs(derivatives[i]) * (1 - fabs(derivatives[i]))
        return 0
