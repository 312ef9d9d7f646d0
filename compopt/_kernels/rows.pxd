from libc.stdint cimport int32_t, int64_t

cdef enum:
    LOOKAHEAD = 6  # a batch is followed by this many more valid row numbers, which are only prefetched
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


# `width` numbers for each feature, those of feature j at data + j·stride.
cdef struct Columns:
    double* data
    Py_ssize_t width, stride


ctypedef void (*BatchLoop)(
    const void*, const void*, const Layout*, const Py_ssize_t*, Py_ssize_t, Columns, double*
) noexcept nogil
ctypedef Py_ssize_t (*RowCopy)(
    const void*, const void*, const Layout*, Py_ssize_t, Py_ssize_t*, double*
) noexcept nogil


cdef class Rows:
    cdef Layout layout
    cdef object owners
    cdef readonly Py_ssize_t n, d, nnz, longest
    cdef readonly bint sparse, in_order
    cdef BatchLoop dots_loop, add_loop, norms_loop, moments_loop
    cdef RowCopy copy_loop

    # out[i] = row batch[i] times x
    cdef inline void dots(
        self, const Py_ssize_t* batch, Py_ssize_t count, Columns x, double* out
    ) noexcept nogil:
        self.dots_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, x, out)

    # out += Σ_i row batch[i] times factors[i]
    cdef inline void add(
        self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Columns out
    ) noexcept nogil:
        self.add_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, out, factors)

    # out[i] = Σ_j a_ij (u_j a_ij + v_j) over the stored entries, for columns (u, v) or (u); u = 1 if NULL
    cdef inline void norms(
        self, const Py_ssize_t* batch, Py_ssize_t count, Columns form, double* out
    ) noexcept nogil:
        self.norms_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, form, out)

    # out_j += Σ_i factors[i] a_ij²
    cdef inline void add_squares(
        self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Columns out
    ) noexcept nogil:
        self.moments_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, out, factors)

    # Copies a row's features and values, either of which may be NULL, and returns their number.
    cdef inline Py_ssize_t copy(self, Py_ssize_t row, Py_ssize_t* features, double* values) noexcept nogil:
        return self.copy_loop(self.layout.values, self.layout.indices, &self.layout, row, features, values)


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
