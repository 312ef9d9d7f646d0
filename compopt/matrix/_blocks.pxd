# How a run of rows is cut up: into slices that Python can interrupt between, parts for the threads, and
# blocks that stay in cache from one loop over them to the next.

from compopt.matrix.lines cimport LOOKAHEAD, Lines

cdef enum:
    MAX_BLOCK = 1024


cdef inline Py_ssize_t row_cost(Lines rows) noexcept nogil:
    """The work of a mean row, in entries."""
    return rows.nnz // rows.n + 16


cdef inline Py_ssize_t block_rows(Lines rows) noexcept nogil:
    return max(2048 // row_cost(rows) // 8 * 8, 16)


cdef inline Py_ssize_t count_parts(
    Lines rows, Py_ssize_t count, Py_ssize_t k, Py_ssize_t n_threads
) noexcept nogil:
    # A part must pay for waking a thread, and for merging its d × k sums.
    cdef Py_ssize_t work = count * row_cost(rows) * k * (3 if rows.sparse else 1)
    return max(min(work // (8192 + 4 * rows.d * k), n_threads, count), 1)


cdef inline Py_ssize_t count_threads(Lines rows, Py_ssize_t k, Py_ssize_t parts) noexcept nogil:
    # A small problem is over before the first waking of a thread, from deep sleep, has been paid for.
    return parts if rows.n * row_cost(rows) * k > 100_000 else 1


cdef inline Py_ssize_t list_rows(
    Py_ssize_t* rows, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t block
) noexcept nogil:
    """Write the next block of start..stop as a batch, and return its length."""
    cdef Py_ssize_t i, count = min(block, stop - start)
    for i in range(count + LOOKAHEAD):
        rows[i] = min(start + i, stop - 1)
    return count


cpdef Py_ssize_t slice_rows(Lines rows, Py_ssize_t k) except -1
cdef size_t address_of(array) except? 0
