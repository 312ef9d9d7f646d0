# The compiled side of a Loss. Each method handles `count` rows: z holds count × k margins in C order, and
# y one target a row. It returns 0, or -1 on failure, and may be called from several threads at once.

# Every module that cimports this file looks this name up when it is imported, so one that was built
# for another layout is refused before it can run.
cdef int compopt_loss_abi_1


cdef class Loss:
    cdef int fill_values(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil

    # `out` is count × k, and does not overlap z.
    cdef int fill_derivatives(
        self, const double* z, const double* y, double* out, Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil

    # Optional. One number a row: the second derivative, or for k > 1 a bound on the Hessian's norm.
    cdef int fill_curvatures(
        self, const double* z, const double* y, const double* derivatives, double* out,
        Py_ssize_t count, Py_ssize_t k
    ) noexcept nogil

    cdef int _check(self, int status) except -1
