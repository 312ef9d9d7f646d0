"""Checks the column indices of a CSR matrix, and copies columns out of any matrix."""

from libc.stdint cimport int32_t, int64_t

from compopt._kernels.rows cimport real
from compopt._kernels.team cimport run_parts
from compopt._simd cimport vectorised

import numpy as np

ctypedef fused index:
    int32_t
    int64_t


cdef vectorised survey(const index* indices, Py_ssize_t count, int64_t* out) noexcept nogil:
    """The least and greatest index, and how often one fails to exceed the one before."""
    cdef index least = indices[0], greatest = indices[0]
    cdef int64_t falls = 0
    cdef Py_ssize_t p
    for p in range(1, count):
        least, greatest = min(least, indices[p]), max(greatest, indices[p])
        falls += indices[p] <= indices[p - 1]
    out[0], out[1], out[2] = least, greatest, falls


def inspect_indices(const index[::1] indices, const Py_ssize_t[::1] starts, Py_ssize_t d):
    """`(inside, repeated, in_order)`: whether all indices are in 0..d-1, and if so whether some row has one
    twice, and whether every row is sorted.
    """
    cdef Py_ssize_t n = len(starts) - 1, row, p
    cdef int64_t found[3]
    cdef bint repeated = False
    if starts[n] == 0:
        return True, False, True
    with nogil:
        survey(&indices[0], starts[n], found)
        for row in range(1, n):
            p = starts[row]
            if 0 < p < starts[row + 1]:
                found[2] -= indices[p] <= indices[p - 1]
    if found[0] < 0 or found[1] >= d:
        return False, False, False
    if found[2] == 0:
        return True, False, True
    cdef Py_ssize_t[::1] last_row = np.full(d, -1, dtype=np.intp)
    with nogil:
        for row in range(n):
            for p in range(starts[row], starts[row + 1]):
                repeated |= last_row[indices[p]] == row
                last_row[indices[p]] = row
    return True, repeated, False


def cut_rows(const index[::1] indices, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] edges):
    """The starts of a matrix whose rows are the pieces of these sorted ones, cut before each of `edges`."""
    cdef Py_ssize_t n = len(starts) - 1, parts = len(edges) + 1, row, part, low, length, half
    result = np.empty(n * parts + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] out = result
    with nogil:
        for row in range(n):
            low = out[row * parts] = starts[row]
            for part in range(1, parts):
                length = starts[row + 1] - low
                while length > 1:  # a binary search without branches
                    half = length // 2
                    low += half * (indices[low + half - 1] < edges[part - 1])
                    length -= half
                if length:
                    low += indices[low] < edges[part - 1]
                out[row * parts + part] = low
        out[n * parts] = starts[n]
    return result


def select_columns(
    const real[::1] values, const index[::1] indices, const Py_ssize_t[::1] starts, Py_ssize_t d, columns
):
    """The CSR arrays of X[:, columns]."""
    cdef Py_ssize_t n = len(starts) - 1, row, p, kept = 0
    numbering = np.full(d, -1, dtype=np.int32)
    numbering[columns] = np.arange(len(columns))
    # Room for every entry: pages that are never written cost nothing.
    new_values = np.empty(starts[n] + 1, dtype=np.float32 if real is float else np.float64)
    new_indices, new_starts = np.empty(starts[n] + 1, dtype=np.int32), np.zeros(n + 1, dtype=np.intp)
    cdef const int32_t[::1] renamed = numbering
    cdef real[::1] values_out = new_values
    cdef int32_t[::1] indices_out = new_indices
    cdef Py_ssize_t[::1] starts_out = new_starts
    cdef int32_t column
    with nogil:
        for row in range(n):
            for p in range(starts[row], starts[row + 1]):
                column = renamed[indices[p]]
                indices_out[kept], values_out[kept] = column, values[p]
                kept += column >= 0
            starts_out[row + 1] = kept
    return new_values[:kept], new_indices[:kept], new_starts


cdef struct Selection:
    const char* X
    char* out
    const Py_ssize_t* columns
    Py_ssize_t d, count, itemsize


cdef inline void gather(
    const real* X, real* out, Selection task, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t row, j
    for row in range(start, stop):
        for j in range(task.count):
            out[row * task.count + j] = X[row * task.d + task.columns[j]]


cdef int select_part(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Selection task = (<Selection*>job)[0]
    if task.itemsize == 4:
        gather(<const float*>task.X, <float*>task.out, task, start, stop)
    else:
        gather(<const double*>task.X, <double*>task.out, task, start, stop)
    return 0


def select_dense_columns(const real[:, ::1] X, const Py_ssize_t[::1] columns, Py_ssize_t n_threads):
    """X[:, columns]."""
    cdef Py_ssize_t n = X.shape[0], count = len(columns), parts = min(n_threads, 1 + n * count // 50_000)
    result = np.empty((n, count), dtype=np.float32 if real is float else np.float64)
    cdef real[:, ::1] out = result
    cdef Selection task = Selection(
        <const char*>&X[0, 0], <char*>&out[0, 0], &columns[0], X.shape[1], count, sizeof(real)
    )
    with nogil:
        run_parts(select_part, &task, 0, n, parts, parts)
    return result
