"""The weighted Gram matrix of some rows of X."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk

from compopt._kernels.blocks cimport slice_rows
from compopt._kernels.rows cimport Rows, add_sparse_row
from compopt._kernels.team cimport run_parts

import numpy as np

from compopt._memory import aligned

cdef enum:
    PANEL = 256  # rows handed to BLAS at a time
    BLOCK = 16384  # entries of sparse rows
    TILE = 16
    SPARSEST = 4  # sparse rows go to BLAS too, if more than one entry in this many is stored


cdef struct Link:
    int32_t next  # the block's next entry of the same feature, or -1
    int32_t left  # the entries from this one to the end of its row


cdef struct Sample:
    void* X
    const Py_ssize_t* rows
    const double* weights
    Py_ssize_t start, stop, size, parts
    const double* centres
    double* sums
    # Each part has `room` of each of these three.
    double* values
    Py_ssize_t* features
    Link* links
    Py_ssize_t room


cdef int add_panels(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Each part takes some of the rows, and has a matrix of its own."""
    cdef Sample* sample = <Sample*>job
    cdef int size = sample.size, count, i
    cdef double one = 1
    cdef double* panel = sample.values + part * sample.room
    while start < stop:
        count = min(stop - start, PANEL)
        for i in range(count):
            expand(<Rows>sample.X, sample, start + i, panel + i * size, sample.features + part * sample.room)
        dsyrk("L", "N", &size, &count, &one, panel, &size, &one, sample.sums + part * size * size, &size)
        start += count
    return 0


cdef inline void expand(
    Rows X, Sample* sample, Py_ssize_t i, double* row, Py_ssize_t* features
) noexcept nogil:
    """Write a dense row, centred, times the root of its weight. The next row's space is scratch."""
    cdef double root = sqrt(sample.weights[i])
    cdef Py_ssize_t j
    if X.sparse:
        memset(row, 0, X.d * sizeof(double))
        for j in range(X.copy(sample.rows[i], features, row + sample.size)):
            row[features[j]] = row[sample.size + j]
    else:
        X.copy(sample.rows[i], NULL, row)
    for j in range(X.d):
        row[j] = root * (row[j] - sample.centres[j])
    if sample.size > X.d:
        row[X.d] = root


cdef int add_pairs(void* job, Py_ssize_t part, Py_ssize_t _start, Py_ssize_t _stop) noexcept nogil:
    """Each part reads all the rows, and owns some lines of the one matrix.

    It goes through a block of rows feature by feature, so that the line it adds to stays in cache.
    """
    cdef Sample sample = (<Sample*>job)[0]
    cdef double* values = sample.values + part * sample.room
    cdef Py_ssize_t* features = sample.features + part * sample.room
    cdef Link* links = sample.links + part * sample.room
    cdef Link* heads = links + sample.room - sample.size
    cdef Py_ssize_t j, p, end, row = sample.start, d = (<Rows>sample.X).d
    cdef double root
    cdef double* line
    while row < sample.stop:
        for j in range(sample.size):
            heads[j].next = -1
        end = 0
        while row < sample.stop and end < BLOCK:
            p, root = end, sqrt(sample.weights[row])
            end += (<Rows>sample.X).copy(sample.rows[row], features + end, values + end)
            features[end], values[end] = d, 1
            end += sample.size - d
            for p in range(p, end):
                values[p] *= root
                links[p] = Link(heads[features[p]].next, end - p)
                heads[features[p]].next = p
            row += 1
        for j in range(sample.size):
            p, line = heads[j].next if j % sample.parts == part else -1, sample.sums + j * sample.size
            while p >= 0:
                add_sparse_row(values + p, <int64_t*>features + p, links[p].left, values[p], line, 1)
                p = links[p].next
    return 0


cdef void fold(double* matrix, Py_ssize_t size) noexcept nogil:
    """Each pair of features was added on one side of the diagonal or the other. Put the sum on both."""
    cdef Py_ssize_t tile, i, j
    for tile in range((size + TILE - 1) // TILE):
        for j in range(tile * TILE, size):
            for i in range(tile * TILE, min(j, tile * TILE + TILE)):
                matrix[j * size + i] += matrix[i * size + j]
                matrix[i * size + j] = matrix[j * size + i]


def gram(
    Rows X, const Py_ssize_t[::1] rows, const double[::1] weights, centres, Py_ssize_t n_threads, between=None
):
    """Σ_i weights_i u_i u_iᵀ for non-negative weights: u_i is X[rows_i], or (X[rows_i] - centres, 1).

    `between` is called before each slice of rows, and may raise.
    """
    cdef Py_ssize_t size = X.d + (centres is not None), n = len(rows), length = X.nnz // X.n + 1, part
    cdef bint by_pairs = SPARSEST * length < X.d
    length = length if by_pairs else X.d
    cdef Py_ssize_t work = n * length * length // (100_000 + (0 if by_pairs else 4 * size * size))
    cdef Py_ssize_t parts = max(1, min(n_threads, work)), depth = 1 + length // (2 if by_pairs else 64)
    cdef Py_ssize_t room = BLOCK + 2 * size + 8 if by_pairs else (size + 8) * (min(n, PANEL) + 1)
    sums = np.zeros((1 if by_pairs else parts, size, size))
    cdef double[:, :, ::1] out = sums
    cdef double[::1] values = np.empty(parts * room)
    cdef Py_ssize_t[:, ::1] places = np.empty((2, parts * room), dtype=np.intp)
    cdef const double[::1] shift = np.zeros(X.d) if centres is None else aligned(centres)
    cdef Sample sample = Sample(
        <void*>X, &rows[0], &weights[0], 0, 0, size, parts, &shift[0], &out[0, 0, 0], &values[0],
        &places[0, 0], <Link*>&places[1, 0], room
    )
    while sample.stop < n:
        if between is not None:
            between()
        sample.start, sample.stop = sample.stop, min(n, sample.stop + slice_rows(X, depth))
        with nogil:
            run_parts(add_pairs if by_pairs else add_panels, &sample, sample.start, sample.stop, parts, parts)
    result = sums[0]
    for part in range(1, len(sums)):
        result += sums[part]
    fold(sample.sums, size)
    if by_pairs and centres is not None:
        moved = np.append(centres, 0)
        result -= np.outer(moved, result[size - 1])
        result -= np.outer(result[:, size - 1], moved)
    return result if len(sums) == 1 else result.copy()
