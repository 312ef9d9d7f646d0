"""Weighted Gram matrices: of some rows of X, or of a growing set of its columns."""

from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from compopt.matrix._blocks cimport slice_rows
from compopt._parallel.merging cimport merge
from compopt._simd cimport vectorised
from compopt._vectors cimport centre
from compopt.matrix._selection cimport Column, Selection
from compopt.matrix._stored cimport Stored, add_sparse_row
from compopt.matrix.lines cimport LOOKAHEAD, Lines, Table
from compopt._parallel.team cimport Part, run_parts

import numpy as np

from compopt._memory import aligned

cdef enum:
    PANEL = 256  # rows handed to BLAS at a time
    CACHED = 1 << 17  # the numbers in a panel of columns, unless it would have under half as many rows
    BLOCK = 16384  # entries of sparse rows
    TILE = 16
    SPARSEST = 4  # sparse rows go to BLAS too, if more than one entry in this many is stored
    ENTRIES_PER_SUM = 4  # further matrices may hold one number for this many entries of the rows
    STRIP_WORK = 1 << 21  # the least multiply-adds that are worth a thread
    SHARER_ENTRIES = 12  # a sparse row's pairs pay for one more part's reading it, for each so many entries


cdef struct Link:
    int32_t next  # the block's next entry of the same feature, or -1
    int32_t left  # the entries from this one to the end of its row


cdef struct Sample:
    void* X
    const Py_ssize_t* rows
    const double* weights
    Py_ssize_t start, stop, size
    Py_ssize_t groups, sharers  # the matrices, each for some of the rows, and the parts that share each
    Py_ssize_t known, stride  # the lines of the matrix that are already there, and their length
    bint by_columns  # whether X is a `Selection`, and so is the panel
    const double* centres
    double* sums
    double* panel
    Py_ssize_t panel_pitch  # from one part's panel to the next
    # Each part has `pitch` of each of these three.
    double* values
    Py_ssize_t* features
    Link* links
    Py_ssize_t pitch


cdef int add_panels(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Each part takes some of the rows, and has a matrix of its own."""
    cdef Sample* sample = <Sample*>job
    cdef Py_ssize_t size = sample.size, count, i
    cdef double* panel = sample.panel + part * sample.panel_pitch
    while start < stop:
        count = min(stop - start, PANEL)
        for i in range(count):
            expand(<Lines>sample.X, sample, start + i, panel + i * size, part)
        add_strip(sample, panel, count, 0, size, sample.sums + part * size * size)
        start += count
    return 0


cdef int fill_panel(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Each part writes some rows, or some columns, of the one panel."""
    cdef Sample* sample = <Sample*>job
    cdef Py_ssize_t i
    cdef Column column
    cdef const double* roots = sample.weights + sample.start
    for i in range(start, stop):
        if sample.by_columns:
            column = (<Selection>sample.X).piece(i, sample.start, sample.stop, part)
            write_column(column, sample.centres[i], roots, sample.panel + i * column.count)
        else:
            expand(<Lines>sample.X, sample, i, sample.panel + (i - sample.start) * sample.size, part)
    return 0


cdef vectorised write_column(Column column, double mean, const double* roots, double* out) noexcept nogil:
    centre(column.values, mean, roots, out, column.count)


cdef int add_strips(void* job, Py_ssize_t part, Py_ssize_t _start, Py_ssize_t _stop) noexcept nogil:
    """Each part owns some lines of the one matrix, with an equal share of its triangle."""
    cdef Sample* sample = <Sample*>job
    cdef double done = sample.known ** 2, area = (sample.size ** 2 - done) / sample.sharers
    cdef int first = <int>(sqrt(done + part * area) + 0.5), last = <int>(sqrt(done + (part + 1) * area) + 0.5)
    add_strip(sample, sample.panel, sample.stop - sample.start, first, last, sample.sums)
    return 0


cdef void add_strip(
    Sample* sample, double* panel, int count, int first, int last, double* matrix
) noexcept nogil:
    """Add what a panel of `count` rows gives to these lines of a matrix, up to the diagonal."""
    cdef int height = last - first, stride = sample.stride, lead = count if sample.by_columns else sample.size
    cdef double* own = panel + first * (<Py_ssize_t>count if sample.by_columns else 1)
    cdef double* lines = matrix + <Py_ssize_t>first * stride
    cdef char form = b"T" if sample.by_columns else b"N"
    cdef char other = b"N" if sample.by_columns else b"T"
    cdef double one = 1
    dsyrk(b"U", &form, &height, &count, &one, own, &lead, &one, lines + first, &stride)
    if first and height:
        dgemm(&form, &other, &first, &height, &count, &one, panel, &lead, own, &lead, &one, lines, &stride)


cdef inline void expand(Lines X, Sample* sample, Py_ssize_t i, double* row, Py_ssize_t part) noexcept nogil:
    """Write a dense row, centred, times the root of its weight."""
    cdef double* values = sample.values + part * sample.pitch
    cdef Py_ssize_t* features = sample.features + part * sample.pitch
    cdef double root = sqrt(sample.weights[i])
    cdef Py_ssize_t j
    if X.sparse:
        memset(row, 0, X.d * sizeof(double))
        for j in range(X.copy(sample.rows[i], features, values)):
            row[features[j]] = values[j]
    else:
        X.copy(sample.rows[i], NULL, row)
    for j in range(X.d):
        row[j] = root * (row[j] - sample.centres[j])
    if sample.size > X.d:
        row[X.d] = root


cdef int add_pairs(void* job, Py_ssize_t part, Py_ssize_t _start, Py_ssize_t _stop) noexcept nogil:
    """Each part reads all the rows of its group, and owns some lines of the group's matrix.

    It goes through a block of rows feature by feature, so that the line it adds to stays in cache.
    """
    cdef Sample sample = (<Sample*>job)[0]
    cdef double* values = sample.values + part * sample.pitch
    cdef Py_ssize_t* features = sample.features + part * sample.pitch
    cdef Link* links = sample.links + part * sample.pitch
    cdef Link* heads = links + sample.pitch - sample.size
    cdef Py_ssize_t group = part // sample.sharers, count = sample.stop - sample.start
    cdef Py_ssize_t row = sample.start + count * group // sample.groups
    cdef Py_ssize_t stop = sample.start + count * (group + 1) // sample.groups
    cdef Py_ssize_t j, p, end, d = (<Lines>sample.X).d
    cdef double* matrix = sample.sums + group * sample.size * sample.size
    cdef double root
    cdef double* line
    while row < stop:
        for j in range(sample.size):
            heads[j].next = -1
        end = 0
        while row < stop and end < BLOCK:
            p, root = end, sqrt(sample.weights[row])
            end += (<Lines>sample.X).copy(sample.rows[row], features + end, values + end)
            features[end], values[end] = d, 1
            end += sample.size - d
            for p in range(p, end):
                values[p] *= root
                links[p] = Link(heads[features[p]].next, end - p)
                heads[features[p]].next = p
            row += 1
        j = part % sample.sharers
        while j < sample.size:
            p, line = heads[j].next, matrix + j * sample.size
            while p >= 0:
                add_sparse_row(values + p, <int64_t*>features + p, links[p].left, values[p], line, 1)
                p = links[p].next
            j += sample.sharers
    return 0


cdef void fold(double* matrix, Py_ssize_t size) noexcept nogil:
    """Each pair of features was added on one side of the diagonal or the other. Put the sum on both."""
    cdef Py_ssize_t tile, i, j
    for tile in range((size + TILE - 1) // TILE):
        for j in range(tile * TILE, size):
            for i in range(tile * TILE, min(j, tile * TILE + TILE)):
                matrix[j * size + i] += matrix[i * size + j]
                matrix[i * size + j] = matrix[j * size + i]


def division(Py_ssize_t n, Py_ssize_t length, Py_ssize_t size, bint by_pairs, Py_ssize_t n_threads):
    """`(groups, sharers)` for n rows of `length` entries: the matrices, and the parts that share each."""
    cdef Py_ssize_t work = n * length * length // (100_000 + (0 if by_pairs else 4 * size * size))
    cdef Py_ssize_t parts = max(1, min(n_threads, work))
    cdef Py_ssize_t pitch = size * size + (0 if by_pairs else size * PANEL)
    cdef Py_ssize_t matrices = 1 + n * length // (ENTRIES_PER_SUM * pitch), sharers
    if not by_pairs:
        if parts > 2 * matrices:  # strips wait for each panel, so they must at least double the parts
            return 1, parts
        return min(parts, max(matrices, 2)), 1
    sharers = min(parts, max(2, length // SHARER_ENTRIES))
    return min(parts // sharers, matrices), sharers


def gram(
    Lines X, const Py_ssize_t[::1] rows, const double[::1] weights, centres, Py_ssize_t n_threads,
    between=None,
):
    """Σ_i weights_i u_i u_iᵀ for non-negative weights: u_i is X[rows_i], or (X[rows_i] - centres, 1).

    `between` is called before each slice of rows, and may raise.
    """
    cdef Py_ssize_t size = X.d + (centres is not None), n = len(rows), length = X.nnz // X.n + 1
    cdef bint by_pairs = SPARSEST * length < X.d
    length = length if by_pairs else X.d
    cdef Py_ssize_t groups, sharers
    groups, sharers = division(n, length, size, by_pairs, n_threads)
    cdef bint by_strips = sharers > 1 and not by_pairs
    cdef Py_ssize_t parts = groups * sharers, depth = 1 + length // (2 if by_pairs else 64)
    cdef Py_ssize_t pitch = BLOCK + 2 * size + 8 if by_pairs else X.longest * X.sparse + 8
    cdef Py_ssize_t panel_pitch = 8 if by_pairs else (size + 8) * min(n, PANEL)
    sums = np.zeros((groups, size, size))
    cdef double[:, :, ::1] out = sums
    cdef double[::1] values = np.empty(parts * pitch), panels = np.empty(groups * panel_pitch + 1)
    cdef Py_ssize_t[:, ::1] places = np.empty((2, parts * pitch), dtype=np.intp)
    cdef const double[::1] shift = np.zeros(X.d) if centres is None else aligned(centres)
    cdef Sample sample = Sample(
        <void*>X, &rows[0], &weights[0], 0, 0, size, groups, sharers, 0, size, False, &shift[0],
        &out[0, 0, 0], &panels[0], panel_pitch, &values[0], &places[0, 0], <Link*>&places[1, 0], pitch
    )
    cdef Part work = add_pairs if by_pairs else fill_panel if by_strips else add_panels
    cdef Py_ssize_t count
    while sample.stop < n:
        if between is not None:
            between()
        count = slice_rows(X, depth) * max(1, groups // 2)
        sample.start, sample.stop = sample.stop, min(n, sample.stop + (PANEL if by_strips else count))
        with nogil:
            run_parts(work, &sample, sample.start, sample.stop, parts, parts)
            if by_strips:
                run_parts(add_strips, &sample, 0, parts, parts, parts)
    with nogil:
        merge(sample.sums, size * size, groups, size * size, 1, parts)
    result = sums[0]
    fold(sample.sums, size)
    if by_pairs and centres is not None:
        moved = np.append(centres, 0)
        result -= np.outer(moved, result[size - 1])
        result -= np.outer(result[:, size - 1], moved)
    return result if len(sums) == 1 else result.copy()


def extend_gram(
    Selection A, weights, const double[::1] centres, Py_ssize_t known, Py_ssize_t size, out, between
):
    """Grow `out` from the Gram matrix of A's first `known` columns, about their means or 0, to `size`.

    `between` is called now and then, and may raise.
    """
    cdef double[:, ::1] matrix = out
    cdef Py_ssize_t i, j
    if A.sparse:
        fill_sparse(A, weights, known, size, out, between)
        if np.any(centres):
            out[known:size, :size] -= weights.sum() * np.outer(centres[known:size], centres[:size])
    else:
        out[known:size, :size] = 0
        fill_dense(A, np.sqrt(weights), centres, known, size, matrix, between)
    with nogil:
        for j in range(size):
            for i in range(max(known, j + 1), size):
                matrix[j, i] = matrix[i, j]


cdef fill_dense(
    Selection A, const double[::1] roots, const double[::1] centres, Py_ssize_t known, Py_ssize_t size,
    double[:, ::1] out, between
):
    cdef Py_ssize_t height = min(max(CACHED // size, PANEL // 2), A.n)
    cdef Py_ssize_t parts = min(A.n_threads, 1 + size * (size - known) * height // STRIP_WORK)
    cdef double[::1] panel = np.empty(size * height)
    cdef Sample sample = Sample(
        <void*>A, NULL, &roots[0], 0, 0, size, 1, parts, known, out.shape[1], True, &centres[0], &out[0, 0],
        &panel[0], 0, NULL, NULL, NULL, 0
    )
    while sample.stop < A.n:
        if sample.stop:
            between()
        sample.start, sample.stop = sample.stop, min(A.n, sample.stop + height)
        with nogil:
            run_parts(fill_panel, &sample, 0, size, parts, parts)
            run_parts(add_strips, &sample, 0, parts, parts, parts)


cdef fill_sparse(Selection A, weights, Py_ssize_t known, Py_ssize_t size, out, between):
    first = 0 if 2 * known < size else known
    by_rows = A.copy(first, size).tocsr()
    cdef Stored new = Stored(by_rows.data, by_rows.indices, by_rows.indptr, size - first)
    if not first:
        whole = gram(new, np.arange(A.n, dtype=np.intp), weights, None, A.n_threads, between)
        out[known:size, :size] = whole[known:]
        return
    cdef int threads = A.threads_for(A.entries)
    cdef const double[::1] row_weights = weights
    cdef double[:, ::1] products = np.zeros((size, size - known)), factors = np.empty((threads, A.n))
    cdef Py_ssize_t[:, ::1] rows = np.zeros((threads, A.n + LOOKAHEAD), np.intp)
    cdef Py_ssize_t j
    for j in prange(size, nogil=True, num_threads=threads, use_threads_if=threads > 1, schedule="dynamic"):
        add_shared_rows(
            new, A.table[j], &row_weights[0], &rows[threadid(), 0], &factors[threadid(), 0], &products[j, 0]
        )
    out[known:size, :size] = np.transpose(products)


cdef void add_shared_rows(
    Stored X, Column column, const double* weights, Py_ssize_t* rows, double* factors, double* out
) noexcept nogil:
    """Add Xᵀ diag(weights) column, from the rows in which both have entries."""
    cdef Py_ssize_t i, row, count = 0
    for i in range(column.count):
        row = column.rows[i]
        rows[count], factors[count] = row, weights[row] * column.values[i]
        count += X.layout.starts[row + 1] > X.layout.starts[row]
    X.add(rows, count, factors, Table(out, 1, 1))
