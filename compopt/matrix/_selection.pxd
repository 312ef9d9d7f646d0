cdef struct Column:
    const double* values  # NULL if it is empty, or has to be read from its source
    const int* rows  # NULL if the column is dense
    Py_ssize_t count
    # A dense column that is not in float64 is this line of these `Lines`, times the scale.
    void* source
    Py_ssize_t line
    double scale


cdef class Selection:
    cdef Column* table
    cdef list owners
    cdef double[:, ::1] buffers
    cdef readonly Py_ssize_t n, count, entries
    cdef readonly bint sparse
    cdef readonly int n_threads

    # Rows `start` to `stop` of column j, or all of a sparse one. It lasts until this part asks for another.
    cdef Column piece(self, Py_ssize_t j, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t part) noexcept nogil
    cdef int threads_for(self, double work) noexcept nogil
    # `multiply` and `multiply_transposed`, between arrays of count × k and of k × n.
    cdef void product(
        self, const double* x, const double* intercept, Py_ssize_t k, double* out
    ) noexcept nogil
    cdef void transposed_product(self, const double* per_row, Py_ssize_t k, double* out) noexcept nogil

    cdef inline Column column(self, Py_ssize_t j) noexcept nogil:
        return self.table[j] if self.table[j].source == NULL else self.piece(j, 0, self.n, 0)
