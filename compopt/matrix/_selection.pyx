"""A growing list of columns, which stay in the matrices that they came in."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from cython.parallel cimport prange, threadid
from libc.string cimport memcpy

from compopt._simd cimport vectorised
from compopt._vectors cimport axpy, centre, centred_dot, dot, gather
from compopt.matrix._stored cimport Stored
from compopt.matrix.lines cimport Lines

import numpy as np
import scipy.sparse

# A column is constant if its variance is below this share of its squared mean: the square of a long sum's
# rounding error where each entry is centred, and that error itself where the zeros are not.
cdef double CONSTANT = 1e-26, CONSTANT_WITH_ZEROS = 1e-13
cdef enum:
    CHUNK = 512  # numbers on the stack
    THREAD_WORK = 1 << 18  # the least multiply-adds that are worth a thread


cdef class Selection:
    def __init__(self, n, sparse, n_threads=1):
        self.n, self.sparse, self.n_threads, self.owners, self.buffers = n, sparse, n_threads, [], None

    def __dealloc__(self):
        PyMem_Free(self.table)

    def append(self, Lines lines, const Py_ssize_t[::1] positions, const double[::1] scales=None):
        """Add these lines as columns. Sparse ones must be stored in float64, with 32-bit indices."""
        cdef Py_ssize_t i, j, start
        cdef Stored stored = lines if isinstance(lines, Stored) else None
        cdef bint in_place = stored is not None and stored.is_double and stored.scales is None is scales
        cdef Column* column
        if lines.sparse != self.sparse or (self.sparse and not (in_place and stored.has_short_indices)):
            raise ValueError("these lines cannot be columns of this selection")
        cdef void* table = PyMem_Realloc(self.table, (self.count + len(positions) + 1) * sizeof(Column))
        if table == NULL:
            raise MemoryError
        self.table = <Column*>table
        self.owners.append(lines)
        if not in_place and self.buffers is None:
            self.buffers = np.empty((self.n_threads, self.n))
        for i in range(len(positions)):
            j, column = positions[i], self.table + self.count
            column[0] = Column(NULL, NULL, lines.length(j), NULL, j, 1 if scales is None else scales[i])
            if not in_place:
                column.source = <void*>lines
            elif column.count:
                start = stored.layout.starts[j] if self.sparse else j * self.n
                column.values = <const double*>stored.layout.values + start
                column.rows = <const int*>stored.layout.indices + start if self.sparse else NULL
            self.count += 1
            self.entries += column.count

    def copy(self, Py_ssize_t first, Py_ssize_t last):
        """These columns, as an array in Fortran order or a CSC matrix."""
        cdef Py_ssize_t j
        cdef Column column
        cdef Py_ssize_t[::1] starts = np.zeros(last - first + 1, np.intp)
        for j in range(first, last):
            starts[j - first + 1] = starts[j - first] + self.table[j].count
        size = starts[last - first]
        entries, indices = np.empty(size + 1), np.empty(size * self.sparse + 1, np.intc)
        cdef double[::1] values = entries
        cdef int[::1] rows = indices
        for j in range(first, last):
            column = self.column(j)
            if column.count:
                memcpy(&values[starts[j - first]], column.values, column.count * sizeof(double))
            if column.rows != NULL:
                memcpy(&rows[starts[j - first]], column.rows, column.count * sizeof(int))
        if not self.sparse:
            return entries[:size].reshape(last - first, self.n).T
        return scipy.sparse.csc_array((entries[:size], indices[:size], starts), (self.n, last - first))

    cdef Column piece(self, Py_ssize_t j, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t part) noexcept nogil:
        cdef Column column = self.table[j]
        if self.sparse:
            return column
        column.count = stop - start
        if column.source == NULL:
            column.values += start
            return column
        column.values = &self.buffers[part, 0]
        (<Lines>column.source).read(column.line, start, column.count, NULL, &self.buffers[part, 0])
        if column.scale != 1:
            stretch(&self.buffers[part, 0], column.scale, column.count)
        return column

    cdef int threads_for(self, double work) noexcept nogil:
        return <int>min(self.n_threads, 1 + work / THREAD_WORK)

    def multiply(self, const double[:, ::1] x, const double[::1] intercept):
        """A x + intercept, for x of shape (count, k)."""
        result = np.empty((x.shape[1], self.n))
        cdef double[:, ::1] out = result
        with nogil:
            self.product(&x[0, 0], &intercept[0], x.shape[1], &out[0, 0])
        return result.T

    def multiply_transposed(self, per_row):
        """Aᵀ r, for r given as (k, n)."""
        cdef const double[:, ::1] r = np.ascontiguousarray(per_row)
        result = np.empty((self.count, r.shape[0]))
        cdef double[:, ::1] out = result
        with nogil:
            self.transposed_product(&r[0, 0], r.shape[0], &out[0, 0])
        return result

    cdef void product(
        self, const double* x, const double* intercept, Py_ssize_t k, double* out
    ) noexcept nogil:
        cdef int part, parts = 1 if self.sparse else self.threads_for(self.entries)
        for part in prange(parts, num_threads=parts, use_threads_if=parts > 1):
            add_rows(self, x, intercept, k, self.n * part // parts, self.n * (part + 1) // parts, part, out)

    cdef void transposed_product(self, const double* per_row, Py_ssize_t k, double* out) noexcept nogil:
        cdef Py_ssize_t j, c
        cdef int threads = self.threads_for(self.entries)
        cdef Column column
        for j in prange(self.count, num_threads=threads, use_threads_if=threads > 1):
            column = self.piece(j, 0, self.n, threadid())
            for c in range(k):
                column_dot(&column, per_row + c * self.n, out + j * k + c)

    def moments(self, const double[::1] weights, double total, bint centred, Py_ssize_t first):
        """The weighted means (0 unless `centred`) and sums of squares about them, from column `first` on."""
        result = np.zeros((2, self.count - first))
        cdef double[:, ::1] out = result
        cdef Py_ssize_t j
        cdef Column column
        cdef double mean = 0, squares, least
        with nogil:
            for j in range(self.count - first):
                column = self.column(first + j)
                if centred:
                    column_dot(&column, &weights[0], &mean)
                    mean /= total
                squares_about(&column, mean, &weights[0], total, self.n, &squares)
                least = CONSTANT if column.count == self.n else CONSTANT_WITH_ZEROS
                out[0, j], out[1, j] = mean, squares if squares > least * total * mean * mean else 0
        return result


cdef void add_rows(
    Selection self, const double* x, const double* intercept, Py_ssize_t k, Py_ssize_t start,
    Py_ssize_t stop, Py_ssize_t part, double* out
) noexcept nogil:
    """These rows of the product. Sparse columns are not cut, so they have to be all the rows."""
    cdef Py_ssize_t i, j, c
    cdef Column piece
    for c in range(k):
        for i in range(start, stop):
            out[c * self.n + i] = intercept[c]
    for j in range(self.count):
        piece.count = -1  # it is read only if it is needed
        for c in range(k):
            if x[j * k + c] != 0:
                piece = self.piece(j, start, stop, part) if piece.count < 0 else piece
                add_column(&piece, x[j * k + c], out + c * self.n + start)


cdef vectorised stretch(double* values, double scale, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        values[i] *= scale


cdef vectorised add_column(const Column* column, double amount, double* out) noexcept nogil:
    cdef Py_ssize_t i
    if column.rows == NULL:
        axpy(amount, column.values, out, column.count)
    else:
        for i in range(column.count):
            out[column.rows[i]] += amount * column.values[i]


cdef vectorised column_dot(const Column* column, const double* r, double* out) noexcept nogil:
    if column.rows == NULL:
        out[0] = dot(column.values, r, column.count)
    else:
        out[0] = gather(column.values, column.rows, r, column.count)


cdef vectorised squares_about(
    const Column* column, double mean, const double* weights, double total, Py_ssize_t n, double* out
) noexcept nogil:
    cdef double scaled[CHUNK]
    cdef Py_ssize_t i, chunk, size
    cdef double squares = 0, weight
    if column.rows == NULL and column.count:
        for chunk in range((n + CHUNK - 1) // CHUNK):
            i = chunk * CHUNK
            size = min(<Py_ssize_t>CHUNK, n - i)
            centre(column.values + i, mean, weights + i, scaled, size)
            squares += centred_dot(column.values + i, mean, scaled, size)
    else:
        for i in range(column.count):
            weight = weights[column.rows[i]]
            squares += weight * (column.values[i] - mean) * (column.values[i] - mean)
            total -= weight
    out[0] = squares + (max(total, 0.0) * mean * mean if column.count < n else 0)
