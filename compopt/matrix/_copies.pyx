"""Copies some of the columns of a matrix."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t
from libc.string cimport memmove

from compopt.matrix._blocks cimport address_of
from compopt.matrix._stored cimport STREAM, real
from compopt._parallel.team cimport run_parts
from compopt._simd cimport prefetch

import numpy as np

ctypedef fused index:
    int32_t
    int64_t

# A dense entry is copied as it is, so only its size matters.
ctypedef fused entry:
    uint8_t
    uint16_t
    int32_t
    int64_t

ctypedef void (*Loop)(const void*, const void*, void*, Py_ssize_t, Py_ssize_t) noexcept nogil

cdef enum:
    PART_ENTRIES = 50_000
    HEIGHT = 64  # rows that are transposed together, so that each column gets whole cache lines


cdef struct Copy:
    Loop loop
    const void* values
    const void* indices  # of the entries if X is sparse, and otherwise of the columns to keep
    void* new_values
    Py_ssize_t d, count
    Py_ssize_t height  # that of the copy if it is by columns, and otherwise 0
    # The rest is for a sparse X.
    const Py_ssize_t* starts
    const int32_t* numbering  # each column's new number, or -1
    int32_t* new_indices
    Py_ssize_t* lengths


cdef int select_part(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Copy* task = <Copy*>job
    task.loop(task.values, task.indices, job, start, stop)
    return 0


cdef void gather(
    const entry* X, const Py_ssize_t* columns, Copy* task, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t row, j, d = task.d, count = task.count, height = task.height
    cdef entry* out = <entry*>task.new_values
    if not height:
        for row in range(start, stop):
            for j in range(count):
                out[row * count + j] = X[row * d + columns[j]]
    while height and start < stop:
        for j in range(count):
            for row in range(start, min(start + HEIGHT, stop)):
                out[j * height + row] = X[row * d + columns[j]]
        start += HEIGHT


cdef void sift(
    const real* values, const index* indices, Copy* task, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """Pack the kept entries from where these rows began. No write passes the entry being read."""
    cdef Py_ssize_t row, p, before, kept = task.starts[start]
    cdef const int32_t* numbering = task.numbering
    cdef int32_t* new_indices = task.new_indices
    cdef real* new_values = <real*>task.new_values
    cdef int32_t column
    for row in range(start, stop):
        before = kept
        for p in range(task.starts[row], task.starts[row + 1]):
            prefetch(values + p + STREAM)
            prefetch(indices + p + STREAM)
            column = numbering[indices[p]]
            new_indices[kept], new_values[kept] = column, values[p]
            kept += column >= 0
        task.lengths[row] = kept - before


def select_dense(X, const Py_ssize_t[::1] columns, Py_ssize_t n_threads, bint by_columns=False):
    """X[:, columns], for an X in C order. The copy is in Fortran order if it is `by_columns`."""
    cdef Py_ssize_t n = len(X), count = len(columns), size = X.itemsize
    cdef Py_ssize_t parts = min(n_threads, 1 + n * count // PART_ENTRIES)
    cdef Loop loop = <Loop>gather[int64_t]
    if size < 8:
        loop = <Loop>gather[int32_t] if size == 4 else <Loop>gather[uint16_t]
        loop = <Loop>gather[uint8_t] if size == 1 else loop
    result = np.empty((n, count), X.dtype, "F" if by_columns else "C")
    cdef Copy task = Copy(
        loop, <void*>address_of(X), &columns[0], <void*>address_of(result), X.shape[1], count, n * by_columns,
        NULL, NULL, NULL, NULL
    )
    with nogil:
        run_parts(select_part, &task, 0, n, parts, parts)
    return result


def select_sparse(
    const real[::1] values, const index[::1] indices, const Py_ssize_t[::1] starts, Py_ssize_t d, columns,
    Py_ssize_t n_threads
):
    """The CSR arrays of X[:, columns]."""
    cdef Py_ssize_t n = len(starts) - 1, parts = min(n_threads, 1 + starts[n] // PART_ENTRIES), part
    numbering = np.full(d, -1, dtype=np.int32)
    numbering[columns] = np.arange(len(columns))
    # Room for every entry: pages that are never written cost nothing.
    new_values = np.empty(starts[n] + 1, dtype=np.float32 if real is float else np.float64)
    new_indices, new_starts = np.empty(starts[n] + 1, dtype=np.int32), np.zeros(n + 1, dtype=np.intp)
    cdef const int32_t[::1] renamed = numbering
    cdef real[::1] values_out = new_values
    cdef int32_t[::1] indices_out = new_indices
    cdef Py_ssize_t[::1] offsets = new_starts
    cdef Py_ssize_t first, count
    cdef Copy task
    if starts[n]:
        task = Copy(
            <Loop>sift[real, index], &values[0], &indices[0], &values_out[0], d, len(columns), 0,
            &starts[0], &renamed[0], &indices_out[0], &offsets[1]
        )
        with nogil:
            run_parts(select_part, &task, 0, n, parts, parts)
    np.cumsum(new_starts, out=new_starts)
    for part in range(1, parts):  # close the gaps between the parts
        first = n * part // parts
        count = offsets[n * (part + 1) // parts] - offsets[first]
        memmove(&values_out[offsets[first]], &values_out[starts[first]], count * sizeof(real))
        memmove(&indices_out[offsets[first]], &indices_out[starts[first]], count * sizeof(int32_t))
    return new_values[:offsets[n]], new_indices[:offsets[n]], new_starts
