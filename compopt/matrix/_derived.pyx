"""Lines that are worked out as they are read: from narrow integers, from codes, or from other lines."""

from libc.stdint cimport int8_t, int16_t, int32_t, uint8_t, uint16_t
from libc.string cimport memset

from compopt._simd cimport prefetch, vectorised
from compopt.matrix._blocks cimport address_of
from compopt.matrix.lines cimport LOOKAHEAD, Lines, Table

import numpy as np

from compopt._memory import aligned

cdef enum:
    CHUNK = 256  # entries on the stack

ctypedef fused narrow:
    int8_t
    uint8_t
    int16_t
    uint16_t

ctypedef fused code:
    int16_t
    int32_t


cdef vectorised widen(const narrow* entries, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t p
    for p in range(count):
        out[p] = entries[p]


cdef class Narrow(Lines):
    """A view of a C-ordered array of booleans, or of integers of 8 or 16 bits."""

    cdef readonly object values
    cdef const char* start
    cdef Py_ssize_t size
    cdef bint is_signed

    def __init__(self, values):
        super().__init__(*values.shape, values.size, values.shape[1], False)
        self.values, self.size, self.is_signed = aligned(values), values.itemsize, values.dtype.kind == "i"
        self.start = <const char*>address_of(self.values)

    @property
    def arrays(self):
        return self.values, None, None

    def __reduce__(self):
        return Narrow, (self.values,)

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef const char* entries = self.start + (line * self.d + first) * self.size
        if self.size == 1 and self.is_signed:
            widen(<const int8_t*>entries, count, values)
        elif self.size == 1:
            widen(<const uint8_t*>entries, count, values)
        elif self.is_signed:
            widen(<const int16_t*>entries, count, values)
        else:
            widen(<const uint16_t*>entries, count, values)


cdef inline void on_codes(
    const code* table, Py_ssize_t width, const Py_ssize_t* batch, Py_ssize_t count, double* by_feature,
    Py_ssize_t stride, double* by_row, bint adds, bint is_full
) noexcept nogil:
    """Add each row's number to those of its features, or theirs to its own. The flags are constants."""
    cdef const code* row
    cdef Py_ssize_t i, f
    cdef double own
    for i in range(count):
        prefetch(table + batch[i + LOOKAHEAD] * width)
        row, own, f = table + batch[i] * width, by_row[i], 0
        while is_full and f + 4 <= width:
            if adds:
                by_feature[row[f]] += own
                by_feature[row[f + 1]] += own
                by_feature[row[f + 2]] += own
                by_feature[row[f + 3]] += own
            else:
                own += (by_feature[row[f]] + by_feature[row[f + 1]]) + (
                    by_feature[row[f + 2]] + by_feature[row[f + 3]]
                )
            f += 4
        for f in range(f, width):
            if row[f] >= 0 and adds:
                by_feature[row[f] * stride] += own
            elif row[f] >= 0:
                own += by_feature[row[f] * stride]
        if not adds:
            by_row[i] = own


cdef class Codes(Lines):
    """Row i has a 1 in column `columns[i, f]` for each factor f, or nothing for it where that is negative."""

    cdef readonly object columns
    cdef const void* table
    cdef bint is_short  # 16 bits each, and not 32

    def __init__(self, columns, d):
        self.columns, self.is_short = aligned(np.ascontiguousarray(columns)), columns.itemsize == 2
        self.table = <const void*>address_of(self.columns)
        super().__init__(len(columns), d, np.count_nonzero(columns >= 0), columns.shape[1], True)

    def __reduce__(self):
        return Codes, (self.columns, self.d)

    cdef inline Py_ssize_t column(self, Py_ssize_t line, Py_ssize_t f) noexcept nogil:
        cdef Py_ssize_t at = line * self.longest + f
        return (<const int16_t*>self.table)[at] if self.is_short else (<const int32_t*>self.table)[at]

    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil:
        cdef Py_ssize_t f, count = 0
        if self.nnz == self.n * self.longest:
            return self.longest
        for f in range(self.longest):
            count += self.column(line, f) >= 0
        return count

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef Py_ssize_t f, j, p = -first
        for f in range(self.longest):
            j = self.column(line, f)
            if j >= 0:
                if 0 <= p < count:
                    features[p], values[p] = j, 1
                p += 1

    cdef inline void visit(
        self, const Py_ssize_t* batch, Py_ssize_t count, Table table, double* by_row, bint adds
    ) noexcept nogil:
        cdef Py_ssize_t width = self.longest
        cdef const int16_t* small = <const int16_t*>self.table
        cdef const int32_t* wide = <const int32_t*>self.table
        if not self.is_short:
            on_codes(wide, width, batch, count, table.data, table.stride, by_row, adds, False)
        elif self.nnz == self.n * width and table.stride == 1:
            on_codes(small, width, batch, count, table.data, 1, by_row, adds, True)
        else:
            on_codes(small, width, batch, count, table.data, table.stride, by_row, adds, False)

    cdef void dots(self, const Py_ssize_t* batch, Py_ssize_t count, Table x, double* out) noexcept nogil:
        if x.width == 1:
            memset(out, 0, count * sizeof(double))
            self.visit(batch, count, x, out, False)
        else:
            Lines.dots(self, batch, count, x, out)

    cdef void add(self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out) noexcept nogil:
        if out.width == 1:
            self.visit(batch, count, out, factors, True)
        else:
            Lines.add(self, batch, count, factors, out)

    cdef void norms(self, const Py_ssize_t* batch, Py_ssize_t count, Table form, double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = 0 if form.width else self.length(batch[i])
        for i in range(form.width):
            self.visit(batch, count, Table(form.data + i * self.d, 1, 1), out, False)

    cdef void add_squares(
        self, const Py_ssize_t* batch, Py_ssize_t count, double* factors, Table out
    ) noexcept nogil:
        self.visit(batch, count, Table(out.data, 1, 1), factors, True)


cdef class Joined(Lines):
    """Two sets of lines, side by side."""

    cdef Lines left, right

    def __init__(self, Lines left, Lines right):
        sizes = left.d + right.d, left.nnz + right.nnz, left.longest + right.longest
        super().__init__(left.n, *sizes, left.sparse or right.sparse)
        self.left, self.right = left, right

    def __reduce__(self):
        return Joined, (self.left, self.right)

    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil:
        return self.left.length(line) + self.right.length(line)

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef Py_ssize_t edge = self.left.length(line), own = min(max(edge - first, 0), count)
        self.read_side(self.left, 0, line, first, own, features, values)
        first, count = first + own - edge, count - own
        self.read_side(self.right, self.left.d, line, first, count, features + own, values + own)

    cdef void read_side(
        self, Lines side, Py_ssize_t shift, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count,
        Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef Py_ssize_t p
        if count:
            side.read(line, first, count, features, values)
        for p in range(count * self.sparse):
            features[p] = shift + (features[p] if side.sparse else first + p)


cdef class Standardised(Lines):
    """Each entry less its column's centre, if there are centres, and then times its factor."""

    cdef Lines inner
    cdef const double[::1] factors, centres

    def __init__(self, Lines inner, factors, centres):
        if centres is None:
            super().__init__(inner.n, inner.d, inner.nnz, inner.longest, inner.sparse)
        else:
            super().__init__(inner.n, inner.d, inner.n * inner.d, inner.d, False)
        self.inner, self.factors = inner, aligned(factors)
        self.centres = None if centres is None else aligned(centres)

    def __reduce__(self):
        centres = None if self.centres is None else np.asarray(self.centres)
        return Standardised, (self.inner, np.asarray(self.factors), centres)

    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil:
        return self.inner.length(line) if self.sparse else self.d

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef Py_ssize_t p
        cdef const double* centres
        if self.inner.sparse and not self.sparse:
            scatter(self.inner, line, first, count, values)
        else:
            self.inner.read(line, first, count, features, values)
        if self.sparse:
            for p in range(count):
                values[p] *= self.factors[features[p]]
        else:
            centres = NULL if self.centres is None else &self.centres[first]
            rescale(values, centres, &self.factors[first], count)


cdef vectorised rescale(double* a, const double* centres, const double* factors, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t p
    if centres != NULL:
        for p in range(n):
            a[p] -= centres[p]
    for p in range(n):
        a[p] *= factors[p]


cdef void scatter(
    Lines lines, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, double* out
) noexcept nogil:
    """Some neighbouring features of a sparse line, with their zeros."""
    cdef Py_ssize_t at[CHUNK]
    cdef double a[CHUNK]
    cdef Py_ssize_t p, size, start = 0, length = lines.length(line)
    memset(out, 0, count * sizeof(double))
    while start < length:
        size = min(length - start, <Py_ssize_t>CHUNK)
        lines.read(line, start, size, at, a)
        for p in range(size):
            if first <= at[p] < first + count:
                out[at[p] - first] = a[p]
        start += size
