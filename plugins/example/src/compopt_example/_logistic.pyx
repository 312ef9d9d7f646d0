# cython: language_level=3, cdivision=True

from libc.math cimport INFINITY, fabs

from compopt.loss.base cimport Loss
from compopt.simd cimport log1p_unit, vector_exp, vector_log, vectorised

import numpy as np


cdef vectorised values(const double* z, const double* y, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = max(-y[i] * z[i], 0.0) + log1p_unit(vector_exp(-fabs(z[i])))


cdef vectorised slopes(const double* z, const double* y, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = -y[i] / (1 + vector_exp(y[i] * z[i]))


cdef vectorised entropies(double* p, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    cdef double rare, total
    for i in range(count):
        rare = min(p[i], 1 - p[i])
        total = rare * vector_log(max(rare, 1e-300)) - (1 - rare) * log1p_unit(rare / (1 - rare))
        p[i] = INFINITY if rare < 0 else total


cdef class ExampleLogistic(Loss):
    """log(1 + exp(-yz)), for two labels."""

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

    # All the rest is optional.

    smoothness = 0.25

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = fabs(derivatives[i]) * (1 - fabs(derivatives[i]))
        return 0

    def encode(self, y):
        classes = np.unique(y)
        if len(classes) != 2:
            raise ValueError(f"y must hold two classes, not {len(classes)}")
        return np.where(y == classes[1], 1.0, -1.0), classes

    def predict(self, z):
        return np.where(np.asarray(z) > 0, 1.0, -1.0)

    def conjugate(self, s, y):
        # p log p + (1 - p) log(1 - p) at p = -sy. It gives a duality gap under L1, and with an intercept.
        cdef double[::1] p = np.ascontiguousarray(-np.multiply(s, y), dtype=np.float64)
        if len(p):
            entropies(&p[0], len(p))
        return np.asarray(p)

    def separates(self, z, y):
        return bool((z * y > 0).all())
