"""The squared loss of several targets a row."""

from libc.string cimport memcpy

from compopt.loss.base cimport Loss

import numpy as np

from compopt.loss import ConjugateForm


cdef class Multitask(Loss):
    """‖z‖²/2 of k margins. A problem keeps its targets in its offset, so that a margin is a residual."""

    cdef readonly Py_ssize_t k

    smoothness = 1.0

    def __init__(self, k):
        self.k = k

    def n_outputs(self, classes):
        return self.k

    def _form(self):
        return ConjugateForm()

    def conjugate(self, s, y):
        return 0.5 * np.square(s).sum(axis=1)

    def duality_gap(self, z, y, s):
        return 0.5 * np.square(z - s).sum(axis=1)

    def __repr__(self):
        return "Squared()"

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i, c
        for i in range(count):
            out[i] = 0
            for c in range(k):
                out[i] += 0.5 * z[i * k + c] * z[i * k + c]
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        memcpy(out, z, count * k * sizeof(double))
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = 1
        return 0
