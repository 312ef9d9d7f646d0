from compopt.loss.base cimport Loss


cdef class Squared(Loss):
    """(z - y)² / 2."""

    smoothness = 1.0

    def conjugate(self, s, y):
        return s * (0.5 * s + y)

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
