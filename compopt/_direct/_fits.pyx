"""f as a function of a flat point in centred columns, and its form under least squares."""

from libc.math cimport NAN, fabs, sqrt

from compopt._direct._tiles cimport HEIGHT
from compopt._simd cimport vectorised
from compopt._vectors cimport axpy, dot

import numpy as np

from compopt.problem._rounding import MARGIN_ROUNDING

# The relative error of a sum over one panel. That of many grows as the root of their number.
cdef double PANEL_ROUNDING = 1e-15
cdef double SUBTRACTION = MARGIN_ROUNDING


cdef class Fit:
    def __init__(self, hessian, spreads, k, has_intercept, floor, origin, run):
        self.hessian, self.spreads, self.size, self.k = hessian, spreads, len(hessian), k
        self.has_intercept, self.floor, self.origin, self.clock = has_intercept, floor, origin, Clock(run)
        self.guesses = None

    cdef double evaluate(
        self, const double* x, double* gradient, Curvature wanted, double damping
    ) except? -1 nogil:
        raise NotImplementedError

    cdef double held_out(self, const double* x) noexcept nogil:
        return NAN

    cdef double terms(self, const double* x) noexcept nogil:
        cdef Py_ssize_t j, c
        cdef double total, largest = 0
        for c in range(self.k):
            total = 0
            for j in range(self.size // self.k):
                total += self.spreads[j] * fabs(x[j * self.k + c])
            largest = max(largest, total)
        return largest


def sum_rounding(Py_ssize_t n):
    """The relative error of a sum over n rows."""
    return PANEL_ROUNDING * (1 + sqrt(n / <double>HEIGHT))


cdef class GramFit(Fit):
    """From the mean Gram matrix of the columns and then y, of n rows, and that of any held-out rows.

    y has had `level` taken off, and before that an offset if `hidden`, which is then its root mean square.
    """

    cdef const double[:, ::1] gram, others
    cdef double[::1] product
    cdef double precision, hidden

    def __init__(self, gram, held_out, has_intercept, n, double level, hidden, run):
        cdef Py_ssize_t j, size = len(gram) - 1
        spreads = np.empty(size + 1)
        cdef double[::1] roots = spreads
        self.gram = gram
        for j in range(size + 1):
            roots[j] = sqrt(self.gram[j, j])
        super().__init__(gram[:size, :size].copy(), spreads, 1, has_intercept, 0, 0, run)
        self.others, self.product, self.is_quadratic = held_out, np.empty(size + 1), True
        self.precision, self.hidden = sum_rounding(n), hidden
        self.origin = (self.gram[size, size] + level * (2 * self.gram[size, size - 1] + level)) / 2

    cdef double evaluate(
        self, const double* x, double* gradient, Curvature wanted, double damping
    ) except? -1 nogil:
        cdef Py_ssize_t j
        cdef double value = half_square(self.gram, x, &self.product[0])
        cdef double terms = self.terms(x) + self.spreads[self.size]
        for j in range(self.size):
            gradient[j] = self.product[j]
        self.noise, self.steepness = self.precision * terms, sqrt(2 * fabs(value))
        self.rounding = self.noise * terms / 2 + SUBTRACTION * self.hidden * self.steepness
        self.clock.spend(self.size * self.size)
        return value

    cdef double held_out(self, const double* x) noexcept nogil:
        return NAN if self.others is None else half_square(self.others, x, &self.product[0])


cdef double half_square(const double[:, ::1] gram, const double* x, double* product) noexcept nogil:
    """uᵀ gram u / 2 for u = (x, -1). `product` is left as gram u."""
    cdef Py_ssize_t size = gram.shape[0] - 1
    multiply(&gram[0, 0], x, size, product)
    return (dot(x, product, size) - product[size]) / 2


cdef vectorised multiply(const double* gram, const double* x, Py_ssize_t size, double* out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size + 1):
        out[j] = -gram[size * (size + 1) + j]
    for j in range(size):
        if x[j] != 0:
            axpy(x[j], gram + j * (size + 1), out, size + 1)
