"""The losses of two straight pieces. Their `derivative` is a subgradient, and is zero on the kink."""

from compopt.loss.base cimport Loss

import numpy as np

from compopt.errors import check_number
from compopt.loss._domain import confine
from compopt.loss._labels import encode_signs, predict_signs
from compopt.loss._form import ConjugateForm


cdef inline double pick(double x, double below, double above) noexcept nogil:
    """By the sign of x. Zero and NaN pass through."""
    return below if x < 0 else (above if x > 0 else x)


cdef class _PiecewiseLinear(Loss):
    smooth = False

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = 0
        return 0


cdef class Hinge(_PiecewiseLinear):
    """Hinge()\n--\n
    max(0, 1 - yz), for any two labels; the larger is y = +1. It is not smooth.

    Examples
    --------
    >>> Hinge().value([0.25, 2.0], [1.0, 1.0])
    array([0.75, 0.  ])
    """

    def _form(self):
        return ConjugateForm(0.0, -1.0, 0.0, True)

    def encode(self, y):
        return encode_signs(y)

    def conjugate(self, s, y):
        u = np.multiply(s, y)
        return confine(u, u, -1.0, 0.0)

    def duality_gap(self, z, y, s):
        u, shortfall = np.multiply(s, y), 1 - np.multiply(y, z)
        return confine(np.abs(shortfall * (u + (shortfall > 0))), u, -1.0, 0.0)

    def predict(self, z):
        return predict_signs(z)

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = max(1 - y[i] * z[i], 0.0)
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = pick(1 - y[i] * z[i], 0, -y[i])
        return 0


cdef class Quantile(_PiecewiseLinear):
    """Quantile(level=0.5)\n--\n
    max(level (y - z), (level - 1)(y - z)), which fits a quantile of y. It is not smooth.

    Parameters
    ----------
    level : float, default 0.5
        The share of the targets that are to lie below the fit, strictly between 0 and 1.

    Examples
    --------
    >>> Quantile(level=0.75).value([0.0, 0.0], [4.0, -4.0])
    array([3., 1.])
    """

    cdef readonly double level

    def _form(self):
        return ConjugateForm(0.0, -self.level, 1 - self.level)

    def __init__(self, level=0.5):
        self.level = check_number("level", level)
        if not 0 < self.level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level}")

    def conjugate(self, s, y):
        return confine(np.multiply(s, y), np.asarray(s), -self.level, 1 - self.level)

    def duality_gap(self, z, y, s):
        residuals = np.subtract(z, y)
        slopes = np.where(residuals > 0, 1 - self.level, -self.level)
        return confine(np.abs(residuals * (slopes - s)), np.asarray(s), -self.level, 1 - self.level)

    def __repr__(self):
        return f"{type(self).__name__}(level={self.level!r})"

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double level = self.level
        for i in range(count):
            out[i] = max(level * (y[i] - z[i]), (1 - level) * (z[i] - y[i]))
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double level = self.level
        for i in range(count):
            out[i] = pick(z[i] - y[i], -level, 1 - level)
        return 0
