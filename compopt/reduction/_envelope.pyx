"""The Moreau envelope of a loss that is two straight lines, which meet at z = y."""

from compopt.loss.base cimport Loss

import numpy as np


cdef class Envelope(Loss):
    """A parabola of the given width at the kink, and the lines beyond it.

    Their slopes are `lower` and `upper`. With `by_label`, those are for y = 1, and y = -1 mirrors them.
    """

    cdef readonly double width, lower, upper
    cdef readonly bint by_label

    def __init__(self, width, lower, upper, by_label):
        self.width, self.lower, self.upper, self.by_label = width, lower, upper, by_label

    @property
    def smoothness(self):
        return 1 / self.width

    def conjugate(self, s, y):
        slope = np.multiply(s, y) if self.by_label else np.asarray(s)
        return np.where((self.lower <= slope) & (slope <= self.upper), s * (y + self.width / 2 * s), np.inf)

    cdef inline double slope(self, double z, double y) noexcept nogil:
        cdef double sign = y if self.by_label else 1
        return sign * min(max(sign * (z - y) / self.width, self.lower), self.upper)

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double slope
        for i in range(count):
            slope = self.slope(z[i], y[i])
            out[i] = slope * ((z[i] - y[i]) - 0.5 * self.width * slope)
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.slope(z[i], y[i])
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double slope
        for i in range(count):
            slope = derivatives[i] * (y[i] if self.by_label else 1)
            out[i] = 1 / self.width if self.lower < slope < self.upper else 0
        return 0
