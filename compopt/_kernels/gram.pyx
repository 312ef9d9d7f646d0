"""The weighted Gram matrix of some rows of X, with a column of ones after the last."""

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from scipy.linalg.cython_blas cimport dsyrk

from compopt._kernels.blocks cimport slice_rows
from compopt._kernels.rows cimport Rows, add_sparse_row
from compopt._kernels.team cimport run_parts

import numpy as np

cdef enum:
    PANEL = 256  # dense rows handed to BLAS at a time


cdef struct Sample:
    const Py_ssize_t* rows
    const double* weights
    const double* centres
    void* X
    # Each part has its own stretch of these three.
    double* sums
    double* values
    Py_ssize_t* features


cdef void add_dense(
    Rows X, Sample sample, Py_ssize_t start, Py_ssize_t stop, double* out, double* panel
) noexcept nogil:
    cdef int size = X.d + 1, count, i, j
    cdef double one = 1, root
    cdef double* row
    while start < stop:
        count = min(stop - start, PANEL)
        for i in range(count):
            row, root = panel + i * size, sqrt(sample.weights[start + i])
            X.copy(sample.rows[start + i], NULL, row)
            for j in range(size - 1):
                row[j] = root * (row[j] - sample.centres[j])
            row[size - 1] = root
        dsyrk("L", "N", &size, &count, &one, panel, &size, &one, out, &size)
        start += count


cdef void add_sparse(
    Rows X, Sample sample, Py_ssize_t start, Py_ssize_t stop, double* out, double* values,
    Py_ssize_t* features
) noexcept nogil:
    cdef Py_ssize_t i, p, length
    cdef double factor
    cdef double* line
    for i in range(start, stop):
        length = X.copy(sample.rows[i], features, values)
        features[length], values[length] = X.d, 1
        for p in range(length + 1):
            line, factor = out + features[p] * (X.d + 1), sample.weights[i] * values[p]
            add_sparse_row(values + p, <int64_t*>features + p, length + 1 - p, factor, line, 1)


cdef inline Py_ssize_t room(Rows X) noexcept nogil:
    """The scratch that a part needs, with a gap after it."""
    return (X.longest + 9) * (1 if X.sparse else PANEL)


cdef int gram_part(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Sample sample = (<Sample*>job)[0]
    cdef Py_ssize_t size = (<Rows>sample.X).d + 1, offset = part * room(<Rows>sample.X)
    cdef double* out = sample.sums + part * size * size
    if (<Rows>sample.X).sparse:
        add_sparse(<Rows>sample.X, sample, start, stop, out, sample.values + offset, sample.features + offset)
    else:
        add_dense(<Rows>sample.X, sample, start, stop, out, sample.values + offset)
    return 0


def gram(Rows X, const Py_ssize_t[::1] rows, const double[::1] weights, centres, Py_ssize_t n_threads):
    """Σ_i weights_i u_i u_iᵀ with u_i = (X[rows_i] - centres, 1), for non-negative weights."""
    cdef Py_ssize_t size = X.d + 1, n = len(rows), part, start, stop
    cdef Py_ssize_t length = X.nnz // X.n + 1
    cdef Py_ssize_t parts = max(1, min(n_threads, n * length * length // (4 * size * size + 100000)))
    sums = np.zeros((parts, size, size))
    cdef double[:, :, ::1] out = sums
    cdef double[::1] values = np.empty(parts * room(X))
    cdef Py_ssize_t[::1] features = np.empty(parts * room(X), dtype=np.intp)
    cdef const double[::1] shift = centres
    cdef Sample sample = Sample(
        &rows[0], &weights[0], &shift[0], <void*>X, &out[0, 0, 0], &values[0], &features[0]
    )
    cdef Py_ssize_t depth = 1 + length // (2 if X.sparse else 64)
    for start in range(0, n, slice_rows(X, depth)):
        stop = min(n, start + slice_rows(X, depth))
        with nogil:
            run_parts(gram_part, &sample, start, stop, parts, parts)
    # Each pair of features was added on one side of the diagonal only.
    half = sums[0]
    for part in range(1, parts):
        half += sums[part]
    result = half + half.T
    np.fill_diagonal(result, half.diagonal())
    if X.sparse and centres.any():
        moved = np.append(centres, 0)
        result -= np.outer(moved, result[size - 1])
        result -= np.outer(result[:, size - 1], moved)
    return result
