# The compiled side of a Matrix: access to its rows or, as the rows of its transpose, to its columns.
#
# A subclass defines `read`, on which the other methods are built, and may replace those with quicker ones.
# They take a batch of lines, so that no entry pays for a dispatch. Several threads may call them at once.

# Every module that cimports this file looks this name up when it is imported, so one that was built
# for another layout is refused before it can run.
cdef int compopt_lines_abi_1

cdef enum:
    LOOKAHEAD = 6  # a batch is followed by this many more valid line numbers, which are only prefetched


# `width` numbers for each feature, those of feature j at data + j·stride.
cdef struct Table:
    double* data
    Py_ssize_t width, stride


cdef class Lines:
    cdef readonly Py_ssize_t n, d, nnz, longest
    cdef readonly bint sparse, in_order
    cdef readonly object scales

    # The entries that a line stores. It is d unless the lines are sparse.
    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil
    # Copies `count` of them, from the `first`. Only sparse lines write their features, of which none repeats.
    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil

    # Copies a whole line's features and values, either of which may be NULL, and returns their number.
    cdef Py_ssize_t copy(self, Py_ssize_t line, Py_ssize_t* features, double* values) noexcept nogil
    # out[i] = line batch[i] times x
    cdef void dots(self, const Py_ssize_t* batch, Py_ssize_t count, Table x, double* out) noexcept nogil
    # out += Σ_i line batch[i] times factors[i]
    cdef void add(self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out) noexcept nogil
    # out[i] = Σ_j a_ij (u_j a_ij + v_j) over the stored entries, for `width` vectors: (u, v), (u), or u = 1
    cdef void norms(self, const Py_ssize_t* batch, Py_ssize_t count, Table form, double* out) noexcept nogil
    # out_j += Σ_i factors[i] a_ij²
    cdef void add_squares(
        self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out
    ) noexcept nogil
