"""The weighted Gram matrix of some rows of X."""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from compopt._kernels.blocks cimport slice_rows
from compopt._kernels.merging cimport merge
from compopt._kernels.rows cimport Rows, add_sparse_row
from compopt._kernels.team cimport Part, run_parts

import numpy as np

from compopt._memory import aligned

cdef enum:
    PANEL = 256  # rows handed to BLAS at a time
    BLOCK = 16384  # entries of sparse rows
    TILE = 16
    SPARSEST = 4  # sparse rows go to BLAS too, if more than one entry in this many is stored
    ENTRIES_PER_SUM = 4  # further matrices may hold one number for this many entries of the rows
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
    Py_ssize_t side  # the tiles along the edge of a matrix that is shared by tiles
    const double* centres
    double* sums
    double* panel
    Py_ssize_t panel_room  # from one part's panel to the next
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
    cdef double* panel = sample.panel + part * sample.panel_room
    while start < stop:
        count = min(stop - start, PANEL)
        for i in range(count):
            expand(<Rows>sample.X, sample, start + i, panel + i * size, part)
        dsyrk("L", "N", &size, &count, &one, panel, &size, &one, sample.sums + part * size * size, &size)
        start += count
    return 0


cdef int fill_panel(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Each part writes some rows of the one panel."""
    cdef Sample* sample = <Sample*>job
    cdef Py_ssize_t i
    for i in range(start, stop):
        expand(<Rows>sample.X, sample, i, sample.panel + (i - sample.start) * sample.size, part)
    return 0


cdef int add_tiles(void* job, Py_ssize_t _part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    """Each part owns some tiles of the one matrix. A task is one below the diagonal, or two on it."""
    cdef Sample* sample = <Sample*>job
    cdef Py_ssize_t task, row, column, pairs = sample.side // 2
    for task in range(start, stop):
        if task < pairs:
            add_tile(sample, 2 * task, 2 * task)
            add_tile(sample, 2 * task + 1, 2 * task + 1)
            continue
        row, column = 1, task - pairs
        while column >= row:
            row, column = row + 1, column - row
        add_tile(sample, row, column)
    return 0


cdef void add_tile(Sample* sample, Py_ssize_t row, Py_ssize_t column) noexcept nogil:
    cdef Py_ssize_t top = sample.size * row // sample.side, left = sample.size * column // sample.side
    cdef int height = sample.size * (row + 1) // sample.side - top
    cdef int width = sample.size * (column + 1) // sample.side - left
    cdef int size = sample.size, count = sample.stop - sample.start
    cdef double* a = sample.panel
    cdef double* tile = sample.sums + left * size + top
    cdef double one = 1
    if row == column:
        dsyrk("L", "N", &height, &count, &one, a + top, &size, &one, tile, &size)
    else:
        dgemm("N", "T", &height, &width, &count, &one, a + top, &size, a + left, &size, &one, tile, &size)


cdef inline void expand(Rows X, Sample* sample, Py_ssize_t i, double* row, Py_ssize_t part) noexcept nogil:
    """Write a dense row, centred, times the root of its weight."""
    cdef double* values = sample.values + part * sample.room
    cdef Py_ssize_t* features = sample.features + part * sample.room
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
    cdef double* values = sample.values + part * sample.room
    cdef Py_ssize_t* features = sample.features + part * sample.room
    cdef Link* links = sample.links + part * sample.room
    cdef Link* heads = links + sample.room - sample.size
    cdef Py_ssize_t group = part // sample.sharers, count = sample.stop - sample.start
    cdef Py_ssize_t row = sample.start + count * group // sample.groups
    cdef Py_ssize_t stop = sample.start + count * (group + 1) // sample.groups
    cdef Py_ssize_t j, p, end, d = (<Rows>sample.X).d
    cdef double* matrix = sample.sums + group * sample.size * sample.size
    cdef double root
    cdef double* line
    while row < stop:
        for j in range(sample.size):
            heads[j].next = -1
        end = 0
        while row < stop and end < BLOCK:
            p, root = end, sqrt(sample.weights[row])
            end += (<Rows>sample.X).copy(sample.rows[row], features + end, values + end)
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
    cdef Py_ssize_t room = size * size + (0 if by_pairs else size * PANEL)
    cdef Py_ssize_t matrices = 1 + n * length // (ENTRIES_PER_SUM * room), sharers
    if not by_pairs:
        if parts > 2 * matrices:  # tiles waste work, so they must at least double the parts
            return 1, parts
        return min(parts, max(matrices, 2)), 1
    sharers = min(parts, max(2, length // SHARER_ENTRIES))
    return min(parts // sharers, matrices), sharers


cdef Py_ssize_t tiles_per_side(Py_ssize_t parts) noexcept:
    """The least even number whose side²/2 equal tasks keep the parts busy for three quarters of the time."""
    cdef Py_ssize_t side = 0, tasks = 0
    while tasks == 0 or 4 * tasks < 3 * parts * ((tasks + parts - 1) // parts):
        side += 2
        tasks = side * side // 2
    return side


def gram(
    Rows X, const Py_ssize_t[::1] rows, const double[::1] weights, centres, Py_ssize_t n_threads, between=None
):
    """Σ_i weights_i u_i u_iᵀ for non-negative weights: u_i is X[rows_i], or (X[rows_i] - centres, 1).

    `between` is called before each slice of rows, and may raise.
    """
    cdef Py_ssize_t size = X.d + (centres is not None), n = len(rows), length = X.nnz // X.n + 1
    cdef bint by_pairs = SPARSEST * length < X.d
    length = length if by_pairs else X.d
    cdef Py_ssize_t groups, sharers
    groups, sharers = division(n, length, size, by_pairs, n_threads)
    cdef bint by_tiles = sharers > 1 and not by_pairs
    cdef Py_ssize_t parts = groups * sharers, depth = 1 + length // (2 if by_pairs else 64)
    cdef Py_ssize_t room = BLOCK + 2 * size + 8 if by_pairs else X.longest * X.sparse + 8
    cdef Py_ssize_t panel_room = 8 if by_pairs else (size + 8) * min(n, PANEL)
    sums = np.zeros((groups, size, size))
    cdef double[:, :, ::1] out = sums
    cdef double[::1] values = np.empty(parts * room), panels = np.empty(groups * panel_room + 1)
    cdef Py_ssize_t[:, ::1] places = np.empty((2, parts * room), dtype=np.intp)
    cdef const double[::1] shift = np.zeros(X.d) if centres is None else aligned(centres)
    cdef Sample sample = Sample(
        <void*>X, &rows[0], &weights[0], 0, 0, size, groups, sharers, tiles_per_side(parts), &shift[0],
        &out[0, 0, 0], &panels[0], panel_room, &values[0], &places[0, 0], <Link*>&places[1, 0], room
    )
    cdef Part work = add_pairs if by_pairs else fill_panel if by_tiles else add_panels
    cdef Py_ssize_t count
    while sample.stop < n:
        if between is not None:
            between()
        count = slice_rows(X, depth) * max(1, groups // 2)
        sample.start, sample.stop = sample.stop, min(n, sample.stop + (PANEL if by_tiles else count))
        with nogil:
            run_parts(work, &sample, sample.start, sample.stop, parts, parts)
            if by_tiles:
                run_parts(add_tiles, &sample, 0, sample.side * sample.side // 2, parts, parts)
    with nogil:
        merge(sample.sums, size * size, groups, size * size, 1, parts)
    result = sums[0]
    fold(sample.sums, size)
    if by_pairs and centres is not None:
        moved = np.append(centres, 0)
        result -= np.outer(moved, result[size - 1])
        result -= np.outer(result[:, size - 1], moved)
    return result if len(sums) == 1 else result.copy()
