"""The lines of an array or a compressed matrix of floats, with loops that are tuned for each."""

from libc.limits cimport INT_MAX
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

from compopt._registers cimport LANES, ZEROS, Vector
from compopt._simd cimport prefetch, prefetch_far, vectorised
from compopt.matrix._blocks cimport address_of
from compopt.matrix._scaled cimport scaled_add, scaled_dot
from compopt.matrix.lines cimport LOOKAHEAD

import numpy as np

from compopt._memory import aligned

# Dense rows with several outputs go to BLAS, a panel of this shape at a time.
cdef enum:
    PANEL_ROWS = 16
    PANEL_COLUMNS = 256

# But BLAS copies what it reads, which takes longer than a few multiply-adds. So up to the first number of
# outputs are summed in tiles, of the second number of columns and the third of vectors.
cdef enum:
    FEW = 16
    TILE_COLUMNS = 4
    TILE_VECTORS = 2

# A table of more than FAR numbers is beyond a core's cache. What sparse rows need of it is then fetched in
# three stages, each this many rows ahead: where a row starts, its entries, and its features' numbers.
# Rows that are drawn from more than DISTANT entries come from memory, and get the first two in any case.
cdef enum:
    FAR = 1 << 19
    DISTANT = 1 << 22
    STARTS_AHEAD = 20
    ENTRIES_AHEAD = 10
    FEATURES_AHEAD = 2

# A table is wide from the first number of outputs on. The start of a feature's numbers, up to the second, is
# then fetched the third number of entries ahead.
cdef enum:
    WIDE = 9
    WIDE_FETCH = 48
    WIDE_AHEAD = 12

cdef extern from *:
    """
    static CYTHON_INLINE void compopt_add_one(
        double a, const double* __restrict x, double* __restrict out, Py_ssize_t n
    ) {
        for (Py_ssize_t c = 0; c < n; c++) out[c] += a * x[c];
    }
    static CYTHON_INLINE void compopt_add_four(
        const double* a, const double* w, const double* x, const double* y, const double* z,
        double* __restrict out, Py_ssize_t n
    ) {
        for (Py_ssize_t c = 0; c < n; c++)
            out[c] += (a[0] * w[c] + a[1] * x[c]) + (a[2] * y[c] + a[3] * z[c]);
    }
    """
    # Cython cannot say that `out` overlaps nothing, and a test of that costs as much as these short loops.
    void add_one "compopt_add_one"(double a, const double* x, double* out, Py_ssize_t n) noexcept nogil
    void add_four "compopt_add_four"(
        const double* a, const double* w, const double* x, const double* y, const double* z, double* out,
        Py_ssize_t n
    ) noexcept nogil


cdef inline void prefetch_span(const char* start, const char* stop) noexcept nogil:
    while start < stop:
        prefetch(start)
        start += 64
    prefetch(stop - 1)


cdef inline void prefetch_row(
    const real* values, const index* indices, const Layout* X, Py_ssize_t row
) noexcept nogil:
    cdef Py_ssize_t start = start_of(indices, X, row)
    cdef Py_ssize_t stop = min(start_of(indices, X, row + 1), start + 128)
    prefetch_span(<const char*>(indices + start), <const char*>(indices + stop))
    prefetch_span(<const char*>(values + start), <const char*>(values + stop))


cdef inline void prefetch_features(
    const index* indices, const Layout* X, Py_ssize_t row, Table table
) noexcept nogil:
    cdef Py_ssize_t q, p = start_of(indices, X, row), stop = start_of(indices, X, row + 1)
    while p + 4 <= stop:
        for q in range(4):
            prefetch(table.data + indices[p + q] * table.stride)
        p += 4
    for p in range(p, stop):
        prefetch(table.data + indices[p] * table.stride)


cdef inline void prefetch_stages(
    const real* values, const index* indices, const Layout* X, const Py_ssize_t* batch, Py_ssize_t left,
    Table table
) noexcept nogil:
    """`left` rows of the batch remain. Near its end the stages close up, but keep their order."""
    prefetch(X.starts + batch[min(STARTS_AHEAD, left - 1 + LOOKAHEAD)])
    prefetch_row(values, indices, X, batch[min(ENTRIES_AHEAD, left - 3 + LOOKAHEAD)])
    if is_far(X, table) and table.width < WIDE:
        prefetch_features(indices, X, batch[FEATURES_AHEAD], table)


cdef inline bint is_far(const Layout* X, Table table) noexcept nogil:
    return X.starts != NULL and X.d * table.stride > FAR


cdef inline void prefetch_ahead(
    const real* values, const index* indices, const Layout* X, const Py_ssize_t* batch
) noexcept nogil:
    # The start of a row is enough: the hardware follows on from there.
    cdef Py_ssize_t row = batch[LOOKAHEAD // 2], line
    if row == batch[0] + LOOKAHEAD // 2:  # rows in order
        return
    cdef Py_ssize_t start = start_of(indices, X, row)
    cdef Py_ssize_t length = min(start_of(indices, X, row + 1) - start, 128)
    for line in range(length * <Py_ssize_t>sizeof(real) // 64 + 1):
        prefetch(<const char*>(values + start) + 64 * line)
    if index is not char:
        prefetch(X.starts + batch[LOOKAHEAD])
        for line in range(length * <Py_ssize_t>sizeof(index) // 64 + 1):
            prefetch(<const char*>(indices + start) + 64 * line)


cdef inline void prefetch_stream(const real* a, const index* at) noexcept nogil:
    # Among scattered reads of x, the hardware does not keep up with the rows by itself.
    if index is not char:
        prefetch(a + STREAM)
        prefetch(at + STREAM)


cdef inline double dense_dot(const real* a, const double* x, Py_ssize_t d) noexcept nogil:
    # Separate partial sums let the compiler vectorise without reordering anything.
    cdef double even[8]
    cdef double odd[8]
    cdef double rest = 0
    cdef Py_ssize_t j = 0, lane
    for lane in range(8):
        even[lane] = odd[lane] = 0
    while j + 16 <= d:
        for lane in range(8):
            even[lane] += a[j + lane] * x[j + lane]
        for lane in range(8):
            odd[lane] += a[j + 8 + lane] * x[j + 8 + lane]
        j += 16
    while j < d:
        rest += a[j] * x[j]
        j += 1
    for lane in range(8):
        even[lane] += odd[lane]
    return rest + ((even[0] + even[4]) + (even[2] + even[6])) + ((even[1] + even[5]) + (even[3] + even[7]))


cdef inline void add_dense_row(
    const real* a, Py_ssize_t d, double factor, double* out, Py_ssize_t ahead
) noexcept nogil:
    # The row is in cache from its dot product, so memory is free to fetch the next block's meanwhile.
    cdef Py_ssize_t j = 0, lane
    cdef double sums[8]
    while j + 8 <= d:
        prefetch_far(a + j + ahead)
        for lane in range(8):
            sums[lane] = out[j + lane] + factor * a[j + lane]
        for lane in range(8):
            out[j + lane] = sums[lane]
        j += 8
    while j < d:
        out[j] += factor * a[j]
        j += 1


cdef inline void dot_lanes(
    const real* a, const index* at, Py_ssize_t length, const double* x, Py_ssize_t stride, double* out,
    Py_ssize_t lanes, bint streaming
) noexcept nogil:
    # `lanes` is a constant at each call, so the sums stay in registers.
    cdef double sums[4][8]
    cdef Py_ssize_t p = 0, q, c
    cdef const double* source
    for q in range(4):
        for c in range(lanes):
            sums[q][c] = 0
    while p + 4 <= length:
        if streaming:
            prefetch_stream(a + p, at + p)
        for q in range(4):
            source = x + feature(at, p + q) * stride
            for c in range(lanes):
                sums[q][c] += a[p + q] * source[c]
        p += 4
    while p < length:
        source = x + feature(at, p) * stride
        for c in range(lanes):
            sums[0][c] += a[p] * source[c]
        p += 1
    for c in range(lanes):
        out[c] = (sums[0][c] + sums[1][c]) + (sums[2][c] + sums[3][c])


cdef inline void add_lanes(
    const real* a, const index* at, Py_ssize_t length, const double* factors, double* out, Py_ssize_t stride,
    Py_ssize_t lanes
) noexcept nogil:
    cdef double held[8]
    cdef double value
    cdef double* target
    cdef Py_ssize_t p, c
    for c in range(lanes):
        held[c] = factors[c]
    for p in range(length):
        target, value = out + feature(at, p) * stride, a[p]
        for c in range(lanes):
            target[c] += value * held[c]


cdef inline void dot_wide(
    const real* a, const index* at, Py_ssize_t length, Table x, double* out
) noexcept nogil:
    """For many outputs: each feature's numbers are read once, from end to end."""
    cdef Py_ssize_t p = 0, q
    cdef const double* source[4]
    cdef double value[4]
    memset(out, 0, x.width * sizeof(double))
    while p < length:
        for q in range(4):
            prefetch_feature(at, p + q + WIDE_AHEAD, length, x)
            source[q] = x.data + feature(at, min(p + q, length - 1)) * x.stride
            value[q] = a[p + q] if p + q < length else 0
        add_four(value, source[0], source[1], source[2], source[3], out, x.width)
        p += 4


cdef inline void add_wide(
    const real* a, const index* at, Py_ssize_t length, const double* factors, Table out
) noexcept nogil:
    cdef Py_ssize_t p
    for p in range(length):
        prefetch_feature(at, p + WIDE_AHEAD, length, out)
        add_one(a[p], factors, out.data + feature(at, p) * out.stride, out.width)


cdef inline void prefetch_feature(
    const index* at, Py_ssize_t p, Py_ssize_t length, Table table
) noexcept nogil:
    cdef const double* start = table.data + feature(at, min(p, length - 1)) * table.stride
    prefetch_span(<const char*>start, <const char*>(start + min(table.width, <Py_ssize_t>WIDE_FETCH)))


cdef inline bint is_consecutive(const Py_ssize_t* batch, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if batch[i] != batch[0] + i:
            return False
    return count > 0


cdef inline void multiply_panel(
    double* panel, int rows, int columns, double* table, int k, int stride, double* per_row, bint into_table
) noexcept nogil:
    cdef double one = 1
    if into_table:
        dgemm("N", "T", &k, &columns, &rows, &one, per_row, &k, panel, &columns, &one, table, &stride)
    else:
        dgemm("N", "N", &k, &rows, &columns, &one, table, &stride, panel, &columns, &one, per_row, &k)


cdef inline void through_blas(
    const real* values, const Layout* X, const Py_ssize_t* batch, Py_ssize_t count, Table table,
    double* per_row, bint into_table
) noexcept nogil:
    """per_row += A table, or table += Aᵀ per_row, for the batch's rows A."""
    cdef double panel[PANEL_ROWS * PANEL_COLUMNS]
    cdef int rows, columns, k = table.width, stride = table.stride
    cdef Py_ssize_t first = 0, left, i, j
    cdef const real* a
    cdef double* part
    if real is double:
        if X.d <= INT_MAX and is_consecutive(batch, count):  # BLAS can read them where they lie
            rows, columns, part = count, X.d, <double*>values + batch[0] * X.d
            multiply_panel(part, rows, columns, table.data, k, stride, per_row, into_table)
            return
    while first < count:
        rows, left = min(count - first, PANEL_ROWS), 0
        while left < X.d:
            columns = min(X.d - left, PANEL_COLUMNS)
            for i in range(rows):
                a = values + batch[first + i] * X.d + left
                for j in range(columns):
                    panel[i * columns + j] = a[j]
            part = table.data + left * stride
            multiply_panel(panel, rows, columns, part, k, stride, per_row + first * k, into_table)
            left += columns
        first += rows


cdef inline void add_tiles(
    const real** rows, Py_ssize_t count, Py_ssize_t d, const double* factors, Table out, Py_ssize_t vectors
) noexcept nogil:
    """For a constant number of vectors, which hold the table's width. Each row has FEW factors."""
    cdef Vector sums[TILE_COLUMNS][TILE_VECTORS]
    cdef double flat[FEW]
    cdef double* target
    cdef Py_ssize_t i, a, b, j = 0
    while j + TILE_COLUMNS <= d:
        for a in range(TILE_COLUMNS):
            for b in range(vectors):
                sums[a][b] = ZEROS
        for i in range(count):
            prefetch(rows[i] + j + 64)
            for a in range(TILE_COLUMNS):
                for b in range(vectors):
                    sums[a][b] += (<const Vector*>(factors + i * FEW))[b] * <double>rows[i][j + a]
        for a in range(TILE_COLUMNS):
            target = out.data + (j + a) * out.stride
            for b in range(vectors):
                if (b + 1) * LANES <= out.width:
                    (<Vector*>target)[b] += sums[a][b]
                else:
                    (<Vector*>flat)[0] = sums[a][b]
                    for i in range(out.width - b * LANES):
                        target[b * LANES + i] += flat[i]
        j += TILE_COLUMNS
    for j in range(j, d):
        for i in range(count):
            add_one(rows[i][j], factors + i * FEW, out.data + j * out.stride, out.width)


cdef inline void add_few(
    const real* values, Py_ssize_t d, const Py_ssize_t* batch, Py_ssize_t count, const double* factors,
    Table out
) noexcept nogil:
    """table += Aᵀ factors, for dense rows A."""
    cdef const real* rows[PANEL_ROWS]
    cdef double padded[PANEL_ROWS * FEW]
    cdef Py_ssize_t first = 0, height, i, c
    cdef Table strip
    while first < count:
        height = min(count - first, PANEL_ROWS)
        for i in range(height):
            rows[i] = values + batch[first + i] * d
            for c in range(FEW):
                padded[i * FEW + c] = factors[(first + i) * out.width + c] if c < out.width else 0
        c = 0
        while c < out.width:
            strip = Table(out.data + c, min(out.width - c, TILE_VECTORS * LANES), out.stride)
            if strip.width > LANES:
                add_tiles(rows, height, d, padded + c, strip, TILE_VECTORS)
            else:
                add_tiles(rows, height, d, padded + c, strip, 1)
            c += strip.width
        first += height


cdef vectorised dots(
    const real* values, const index* indices, const Layout* X, const Py_ssize_t* batch, Py_ssize_t count,
    Table x, double* out
) noexcept nogil:
    cdef Py_ssize_t i, start, length, c
    cdef const real* a
    cdef const index* at
    cdef bint streaming = batch[count] == batch[0] + count
    cdef bint far = is_far(X, x) or (index is not char and not streaming and X.starts[X.n] > DISTANT)
    if index is char:
        if x.width > 1 and X.scales == NULL:
            memset(out, 0, count * x.width * sizeof(double))
            through_blas(values, X, batch, count, x, out, False)
            return
    for i in range(count):
        if index is not char and far:
            prefetch_stages(values, indices, X, batch + i, count - i, x)
        else:
            prefetch_ahead(values, indices, X, batch + i)
        start = start_of(indices, X, batch[i])
        a, at, length = values + start, indices + start, start_of(indices, X, batch[i] + 1) - start
        if X.scales != NULL:
            scaled_dot(a, at, length, X.scales, x, out + i * x.width)
            continue
        if x.stride == 1:
            if index is char:
                out[i] = dense_dot(a, x.data, length)
            elif streaming:
                dot_lanes(a, at, length, x.data, 1, out + i, 1, True)
            else:
                dot_lanes(a, at, length, x.data, 1, out + i, 1, False)
            continue
        if x.stride == 2 and x.width == 2:
            dot_lanes(a, at, length, x.data, 2, out + 2 * i, 2, False)
            continue
        if x.width >= WIDE:
            dot_wide(a, at, length, x, out + i * x.width)
            continue
        c = 0
        if x.width & 8:
            dot_lanes(a, at, length, x.data, x.stride, out + i * x.width, 8, streaming)
        if x.width & 4:
            dot_lanes(a, at, length, x.data + c, x.stride, out + i * x.width + c, 4, streaming)
            c += 4
        if x.width & 2:
            dot_lanes(a, at, length, x.data + c, x.stride, out + i * x.width + c, 2, streaming)
            c += 2
        if x.width & 1:
            dot_lanes(a, at, length, x.data + c, x.stride, out + i * x.width + c, 1, streaming)


cdef vectorised add(
    const real* values, const index* indices, const Layout* X, const Py_ssize_t* batch, Py_ssize_t count,
    Table out, double* factors
) noexcept nogil:
    cdef Py_ssize_t i, start, length, c
    cdef const real* a
    cdef const index* at
    cdef bint far = is_far(X, out), consecutive = count > 1 and batch[count] == batch[0] + count
    if index is char:
        if out.width > 1 and X.scales == NULL:
            if out.width <= FEW:
                add_few(values, X.d, batch, count, factors, out)
            else:
                through_blas(values, X, batch, count, out, factors, True)
            return
    for i in range(count):
        if index is not char and far and count > 1:
            prefetch_stages(values, indices, X, batch + i, count - i, out)
        if out.width == 1 and factors[i] == 0:
            continue
        start = start_of(indices, X, batch[i])
        a, at, length = values + start, indices + start, start_of(indices, X, batch[i] + 1) - start
        if X.scales != NULL:
            scaled_add(a, at, length, X.scales, factors + i * out.width, out)
            continue
        if out.width == 1:
            if index is char:
                add_dense_row(a, length, factors[i], out.data, count * length if consecutive else 0)
            elif out.stride == 1:
                add_sparse_row(a, at, length, factors[i], out.data, 1)
            elif out.stride == 2:
                add_sparse_row(a, at, length, factors[i], out.data, 2)
            else:
                add_sparse_row(a, at, length, factors[i], out.data, out.stride)
            continue
        if out.width >= WIDE:
            add_wide(a, at, length, factors + i * out.width, out)
            continue
        c = 0
        if out.width & 8:
            add_lanes(a, at, length, factors + i * out.width, out.data, out.stride, 8)
        if out.width & 4:
            add_lanes(a, at, length, factors + i * out.width + c, out.data + c, out.stride, 4)
            c += 4
        if out.width & 2:
            add_lanes(a, at, length, factors + i * out.width + c, out.data + c, out.stride, 2)
            c += 2
        if out.width & 1:
            add_lanes(a, at, length, factors + i * out.width + c, out.data + c, out.stride, 1)


cdef inline double norm_of(
    const real* a, const index* at, Py_ssize_t length, const double* u, const double* v, int terms
) noexcept nogil:
    cdef double sums[8]
    cdef double rest = 0
    cdef Py_ssize_t p = 0, lane
    for lane in range(8):
        sums[lane] = 0
    while p + 8 <= length:
        prefetch_stream(a + p, at + p)
        for lane in range(8):
            sums[lane] += norm_term(a[p + lane], feature(at, p + lane), u, v, terms)
        p += 8
    while p < length:
        rest += norm_term(a[p], feature(at, p), u, v, terms)
        p += 1
    return rest + ((sums[0] + sums[4]) + (sums[2] + sums[6])) + ((sums[1] + sums[5]) + (sums[3] + sums[7]))


cdef inline double norm_term(
    double a, Py_ssize_t j, const double* u, const double* v, int terms
) noexcept nogil:
    return a * a if terms == 0 else a * a * u[j] if terms == 1 else a * (a * u[j] + v[j])


cdef vectorised norms(
    const real* values, const index* indices, const Layout* X, const Py_ssize_t* batch, Py_ssize_t count,
    Table form, double* out
) noexcept nogil:
    cdef Py_ssize_t i, start, length
    for i in range(count):
        if index is not char and is_far(X, form):
            prefetch_stages(values, indices, X, batch + i, count - i, form)
        else:
            prefetch_ahead(values, indices, X, batch + i)
        start = start_of(indices, X, batch[i])
        length = start_of(indices, X, batch[i] + 1) - start
        if form.width == 0:
            out[i] = norm_of(values + start, indices + start, length, NULL, NULL, 0)
        elif form.width == 1:
            out[i] = norm_of(values + start, indices + start, length, form.data, NULL, 1)
        else:
            out[i] = norm_of(values + start, indices + start, length, form.data, form.data + X.d, 2)


cdef vectorised add_squares(
    const real* values, const index* indices, const Layout* X, const Py_ssize_t* batch, Py_ssize_t count,
    Table out, double* factors
) noexcept nogil:
    cdef Py_ssize_t i, p, start
    cdef double value, factor
    for i in range(count):
        if index is not char and is_far(X, out):
            prefetch_features(indices, X, batch[i + FEATURES_AHEAD], out)
        start, factor = start_of(indices, X, batch[i]), factors[i]
        for p in range(start_of(indices, X, batch[i] + 1) - start):
            value = values[start + p]
            out.data[feature(indices + start, p)] += factor * value * value


cdef void copy(
    const real* values, const index* indices, const Layout* X, Py_ssize_t row, Py_ssize_t first,
    Py_ssize_t count, Py_ssize_t* features, double* out
) noexcept nogil:
    cdef Py_ssize_t p, start = start_of(indices, X, row)
    if features != NULL:
        for p in range(count):
            features[p] = feature(indices + start, first + p)
    if out != NULL:
        for p in range(count):
            out[p] = values[start + first + p]
        if X.scales != NULL:
            for p in range(count):
                out[p] *= X.scales[feature(indices + start, first + p)]


cdef void bind(Stored rows, const real* values, const index* indices) noexcept:
    rows.layout.values, rows.layout.indices = values, indices
    rows.dots_loop = <BatchLoop>dots[real, index]
    rows.add_loop = <BatchLoop>add[real, index]
    rows.norms_loop = <BatchLoop>norms[real, index]
    rows.moments_loop = <BatchLoop>add_squares[real, index]
    rows.copy_loop = <RowCopy>copy[real, index]


cdef void bind_indices(Stored rows, const real* values, size_t indices, int size) noexcept:
    if size == 4:
        bind(rows, values, <const int32_t*>indices)
    elif size == 8:
        bind(rows, values, <const int64_t*>indices)
    else:
        bind(rows, values, <const char*>values)  # never read


cdef class Stored(Lines):
    """A view of a C-ordered array, or of the three arrays of a valid CSR matrix with d columns.

    `in_order` says that the indices of each row are sorted. With `scales`, it stands for the matrix whose
    columns are multiplied by them, in all but `norms`, `add_squares` and `arrays`.
    """

    def __init__(self, values, indices=None, starts=None, d=None, in_order=False, scales=None):
        cdef const double[::1] factors
        cdef const Py_ssize_t[::1] offsets
        values = aligned(values)
        if indices is not None:
            indices, starts = aligned(indices), aligned(starts)
        if scales is not None:
            factors = scales = aligned(scales)
            self.layout.scales = &factors[0]
        cdef size_t address = 0, data = address_of(values)
        cdef int size = 0
        cdef Py_ssize_t row
        self.sparse, self.in_order = indices is not None, in_order
        if self.sparse:
            offsets = starts = np.ascontiguousarray(starts, dtype=np.intp)
            self.n, self.d, self.nnz = len(starts) - 1, d, offsets[len(starts) - 1]
            for row in range(self.n):
                self.longest = max(self.longest, offsets[row + 1] - offsets[row])
            self.layout.starts = &offsets[0]
            address, size = address_of(indices), indices.itemsize
        else:
            self.n, self.d = values.shape
            self.nnz, self.longest = values.size, self.d
        self.layout.n, self.layout.d = self.n, self.d
        self.owners = values, indices, starts, d, in_order, scales
        self.scales, self.is_double, self.has_short_indices = scales, values.itemsize == 8, size == 4
        if values.itemsize == 4:
            bind_indices(self, <const float*>data, address, size)
        else:
            bind_indices(self, <const double*>data, address, size)

    @property
    def arrays(self):
        """(values, indices, starts); the last two are None for a dense matrix."""
        return self.owners[:3]

    def scaled(self, scales):
        """The same entries under other scales."""
        return Stored(*self.owners[:5], scales)

    def __reduce__(self):
        return Stored, self.owners

    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil:
        return self.layout.starts[line + 1] - self.layout.starts[line] if self.sparse else self.d

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef Layout* X = &self.layout
        self.copy_loop(X.values, X.indices, X, line, first, count, features if self.sparse else NULL, values)

    cdef Py_ssize_t copy(self, Py_ssize_t line, Py_ssize_t* features, double* values) noexcept nogil:
        cdef Py_ssize_t count = Stored.length(self, line)
        cdef Layout* X = &self.layout
        self.copy_loop(X.values, X.indices, X, line, 0, count, features, values)
        return count

    cdef void dots(self, const Py_ssize_t* batch, Py_ssize_t count, Table x, double* out) noexcept nogil:
        self.dots_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, x, out)

    cdef void add(self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out) noexcept nogil:
        self.add_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, out, factors)

    cdef void norms(self, const Py_ssize_t* batch, Py_ssize_t count, Table form, double* out) noexcept nogil:
        self.norms_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, form, out)

    cdef void add_squares(
        self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out
    ) noexcept nogil:
        self.moments_loop(self.layout.values, self.layout.indices, &self.layout, batch, count, out, factors)
