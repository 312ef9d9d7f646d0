"""Lines that are worked out as they are read: from narrow integers, from codes, or from other lines."""

from libc.stdint cimport int8_t, int16_t, int32_t, uint8_t, uint16_t
from libc.string cimport memset

from compopt._simd cimport vectorised
from compopt.matrix._blocks cimport address_of
from compopt.matrix.lines cimport Lines

import numpy as np

from compopt._memory import aligned

cdef enum:
    CHUNK = 256  # entries on the stack

ctypedef fused narrow:
    int8_t
    uint8_t
    int16_t
    uint16_t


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


cdef class Codes(Lines):
    """Row i has a 1 in column `columns[i, f]` for each factor f, or nothing for it where that is negative."""

    cdef readonly object columns
    cdef const int32_t[:, ::1] table

    def __init__(self, columns, d):
        self.columns = self.table = aligned(columns)
        super().__init__(len(columns), d, np.count_nonzero(columns >= 0), columns.shape[1], True)

    def __reduce__(self):
        return Codes, (self.columns, self.d)

    cdef Py_ssize_t length(self, Py_ssize_t line) noexcept nogil:
        cdef Py_ssize_t f, count = 0
        for f in range(self.longest):
            count += self.table[line, f] >= 0
        return count

    cdef void read(
        self, Py_ssize_t line, Py_ssize_t first, Py_ssize_t count, Py_ssize_t* features, double* values
    ) noexcept nogil:
        cdef Py_ssize_t f, p = -first
        for f in range(self.longest):
            if self.table[line, f] >= 0:
                if 0 <= p < count:
                    features[p], values[p] = self.table[line, f], 1
                p += 1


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
