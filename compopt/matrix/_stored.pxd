from libc.stdint cimport int32_t, int64_t

from compopt.matrix.lines cimport Lines, Table

cdef enum:
    STREAM = 256  # sparse rows that are read in order are prefetched this many entries ahead

ctypedef fused real:
    float
    double

# The type of the column indices. A dense matrix has none, and is marked by `char`.
ctypedef fused index:
    char
    int32_t
    int64_t


cdef struct Layout:
    const void* values
    const void* indices
    const Py_ssize_t* starts  # NULL if dense
    Py_ssize_t n, d
    const double* scales  # each column is multiplied by its own as it is read; NULL for 1


ctypedef void (*BatchLoop)(
    const void*, const void*, const Layout*, const Py_ssize_t*, Py_ssize_t, Table, double*
) noexcept nogil
ctypedef void (*RowCopy)(
    const void*, const void*, const Layout*, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t*, double*
) noexcept nogil


cdef class Stored(Lines):
    cdef Layout layout
    cdef object owners
    cdef bint is_double, has_short_indices
    cdef BatchLoop dots_loop, add_loop, norms_loop, moments_loop
    cdef RowCopy copy_loop


cdef inline Py_ssize_t start_of(const index* indices, const Layout* X, Py_ssize_t row) noexcept nogil:
    if index is char:
        return row * X.d
    else:
        return X.starts[row]


cdef inline Py_ssize_t feature(const index* indices, Py_ssize_t p) noexcept nogil:
    if index is char:
        return p
    else:
        return indices[p]


cdef inline void add_sparse_row(
    const real* a, const index* at, Py_ssize_t length, double factor, double* out, Py_ssize_t stride
) noexcept nogil:
    # No index repeats within a row, so four loads can go ahead of their four stores.
    cdef double sums[4]
    cdef Py_ssize_t places[4]
    cdef Py_ssize_t p = 0, q
    while p + 4 <= length:
        for q in range(4):
            places[q] = at[p + q] * stride
            sums[q] = out[places[q]] + factor * a[p + q]
        for q in range(4):
            out[places[q]] = sums[q]
        p += 4
    while p < length:
        out[at[p] * stride] += factor * a[p]
        p += 1
