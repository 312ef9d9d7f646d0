# Does one part of a job, and returns 0, or -1 on failure.
ctypedef int (*Part)(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil

# Cuts start..stop into equal parts and runs them on up to `n_threads` threads. Returns 0 if all did.
cdef int run_parts(
    Part function, void* job, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t parts, Py_ssize_t n_threads
) noexcept nogil
