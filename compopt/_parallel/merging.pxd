# Moves the other parts' sums into the first's, leaving zeros, and multiplies that by `factor`. Part p has
# `size` numbers at sums + p·pitch. The bits do not depend on `n_threads`.
cdef void merge(
    double* sums, Py_ssize_t pitch, Py_ssize_t parts, Py_ssize_t size, double factor, Py_ssize_t n_threads
) noexcept nogil
