cdef struct Column:
    const double* values
    const int* rows  # NULL if the column is dense
    Py_ssize_t count


cdef class Columns:
    cdef Column* table
    cdef list owners
    cdef readonly Py_ssize_t n, count, entries
    cdef readonly bint sparse
    cdef int n_threads

    cdef int threads_for(self, double work) noexcept nogil
