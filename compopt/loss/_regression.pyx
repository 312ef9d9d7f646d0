from libc.math cimport fabs

from compopt.loss.base cimport Loss
from compopt.simd cimport vector_exp, vectorised

import numpy as np

from compopt.errors import check_number
from compopt.loss._domain import ROUNDING, check_targets, confine
from compopt.loss._exponential import advances_to_zero, divergence, entropy
from compopt.loss._form import ConjugateForm


cdef class Squared(Loss):
    """Squared()\n--\n
    (z - y)² / 2.
    """

    smoothness = 1.0

    def _form(self):
        return ConjugateForm()

    def conjugate(self, s, y):
        return s * (0.5 * s + y)

    def duality_gap(self, z, y, s):
        return 0.5 * ((z - y) - s) ** 2

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = 0.5 * (z[i] - y[i]) * (z[i] - y[i])
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = z[i] - y[i]
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = 1
        return 0


cdef class Huber(Loss):
    """Huber(delta=1.0)\n--\n
    With r = z - y: r²/2 while |r| <= delta, and delta (|r| - delta/2) beyond.

    Parameters
    ----------
    delta : float, default 1.0
        The residual, in the units of y, beyond which a row counts as an outlier.

    Examples
    --------
    >>> Huber(delta=1.0).value([0.5, 3.0], [0.0, 0.0])
    array([0.125, 2.5  ])
    """

    cdef readonly double delta

    smoothness = 1.0

    def _form(self):
        return ConjugateForm(1.0, -self.delta, self.delta)

    def __init__(self, delta=1.0):
        self.delta = check_number("delta", delta, positive=True)

    def conjugate(self, s, y):
        s = np.asarray(s)
        return confine(s * (0.5 * s + y), s, -self.delta, self.delta)

    def duality_gap(self, z, y, s):
        residuals = np.subtract(z, y)
        clipped = np.clip(residuals, -self.delta, self.delta)
        gaps = (clipped - s) * (0.5 * (clipped - s) + (residuals - clipped))
        return confine(np.abs(gaps), np.asarray(s), -self.delta, self.delta)

    def __repr__(self):
        return f"{type(self).__name__}(delta={self.delta!r})"

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double clipped, delta = self.delta
        for i in range(count):
            clipped = min(fabs(z[i] - y[i]), delta)
            out[i] = clipped * (fabs(z[i] - y[i]) - 0.5 * clipped)
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double delta = self.delta
        for i in range(count):
            out[i] = min(max(z[i] - y[i], -delta), delta)
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double delta = self.delta
        for i in range(count):
            out[i] = 1.0 if fabs(z[i] - y[i]) <= delta else 0.0
        return 0


cdef vectorised exponentials(const double* z, double* out, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = vector_exp(z[i])


cdef class Poisson(Loss):
    """Poisson()\n--\n
    exp(z) - yz, for counts y >= 0. Its derivative has no Lipschitz constant.
    """

    def encode(self, y):
        counts, _ = Loss.encode(self, y)
        return check_targets(counts, counts < 0, "the Poisson loss takes no negative counts"), None

    def conjugate(self, s, y):
        mean = np.asarray(s) + y
        return np.where(mean >= -ROUNDING * np.asarray(y), entropy(mean), np.inf)

    def separates(self, z, y):
        return bool(not np.any(y) and (z < 0).all())

    def advances(self, z, y):
        return advances_to_zero(z, y)

    def duality_gap(self, z, y, s):
        mean = np.asarray(s) + y
        return np.where(mean >= -ROUNDING * np.asarray(y), divergence(mean, z), np.inf)

    def predict(self, z):
        return np.exp(z)

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        exponentials(z, out, count)
        for i in range(count):
            out[i] -= y[i] * z[i]
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        exponentials(z, out, count)
        for i in range(count):
            out[i] -= y[i]
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        exponentials(z, out, count)
        return 0
