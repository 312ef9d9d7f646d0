# The compiled side of a finite sum. x is flat, in C order. A Terms keeps no state between calls, because
# several threads may share it.

# Every module that cimports this file looks this name up when it is imported, so one that was built
# for another layout is refused before it can run.
cdef int compopt_terms_abi_1


cdef class Terms:
    cdef readonly Py_ssize_t n_samples, size
    cdef readonly tuple shape

    # f_i(x), which may be inf or NaN outside the domain.
    cdef double value(self, const double* x, Py_ssize_t i) noexcept nogil

    # Add weight·∇f_i(x) to `out`, which does not overlap x. Returns 0, or -1 on failure.
    cdef int add_gradient(self, const double* x, Py_ssize_t i, double weight, double* out) noexcept nogil
