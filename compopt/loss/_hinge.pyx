from compopt.loss.base cimport Loss
from compopt.simd cimport vectorised

import copyreg

import numpy as np

from compopt.loss._domain import confine
from compopt.loss._labels import encode_signs, predict_signs
from compopt.loss._form import ConjugateForm


# Both losses are `scale` times the Huber function of the shortfall max(0, 1 - yz).
cdef vectorised values(
    const double* z, const double* y, double* out, Py_ssize_t count, double scale, double width
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double shortfall, clipped
    for i in range(count):
        shortfall = max(1 - y[i] * z[i], 0.0)
        clipped = min(shortfall, width)
        out[i] = scale * clipped * (shortfall - 0.5 * clipped)


cdef vectorised slopes(
    const double* z, const double* y, double* out, Py_ssize_t count, double scale, double width
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = -scale * y[i] * min(max(1 - y[i] * z[i], 0.0), width)


cdef class _Hinge(Loss):
    cdef double scale, width

    def encode(self, y):
        return encode_signs(y)

    def conjugate(self, s, y):
        u = np.asarray(s) * y
        return confine(u + u * u / (2 * self.scale), u, -self.scale * self.width, 0.0)

    def predict(self, z):
        return predict_signs(z)

    def __reduce__(self):
        return copyreg.__newobj__, (type(self),), getattr(self, "__dict__", None)

    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        values(z, y, out, count, self.scale, self.width)
        return 0

    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        slopes(z, y, out, count, self.scale, self.width)
        return 0

    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double shortfall, scale = self.scale, width = self.width
        for i in range(count):
            shortfall = 1 - y[i] * z[i]
            out[i] = scale if (shortfall > 0) & (shortfall <= width) else 0
        return 0


cdef class SquaredHinge(_Hinge):
    """SquaredHinge()\n--\n
    max(0, 1 - yz)², for any two labels; the larger is y = +1.
    """

    smoothness = 2.0

    def _form(self):
        return ConjugateForm(0.5, upper=0.0, is_signed=True)

    def __cinit__(self):
        self.scale, self.width = 2, np.inf


cdef class SmoothHinge(_Hinge):
    """SmoothHinge()\n--\n
    The hinge with a rounded corner: with m = max(0, 1 - yz), m²/2 up to m = 1 and m - 1/2 beyond.
    """

    smoothness = 1.0

    def _form(self):
        return ConjugateForm(1.0, -1.0, 0.0, True)

    def __cinit__(self):
        self.scale, self.width = 1, 1
