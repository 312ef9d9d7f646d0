"""Sums over the rows of X that do not involve the loss."""

from compopt.matrix._blocks cimport MAX_BLOCK, block_rows, count_parts, count_threads, list_rows, slice_rows
from compopt.matrix.lines cimport LOOKAHEAD, Table, Lines
from compopt._parallel.team cimport run_parts

import numpy as np

from compopt.matrix._blocks import padded, part_buffers


# What one pass computes. Each output is NULL if it is not wanted.
cdef struct Pass:
    void* rows
    const Py_ssize_t* listed  # the rows to read, or NULL for all in order
    Py_ssize_t k
    Table x
    double* products  # a_i·x
    Table form
    double* norms  # as Lines.norms
    double* factors  # k a row, for the two below
    double* sums  # Σ_i factors_i a_i
    double* squares  # Σ_i factors_i a_i²
    Py_ssize_t pitch  # from one part's sums to the next


cdef int pass_part(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    read_rows(<Lines>(<Pass*>job).rows, (<Pass*>job)[0], part, start, stop)
    return 0


cdef void read_rows(Lines rows, Pass task, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t ordered[MAX_BLOCK + LOOKAHEAD]
    cdef const Py_ssize_t* batch
    cdef Py_ssize_t count, k = task.k, offset = part * task.pitch
    while start < stop:
        count = list_rows(ordered, start, stop, block_rows(rows))
        batch = task.listed + start if task.listed != NULL else ordered
        if task.products != NULL:
            rows.dots(batch, count, task.x, task.products + start * k)
        if task.norms != NULL:
            rows.norms(batch, count, task.form, task.norms + start)
        if task.sums != NULL:
            rows.add(batch, count, task.factors + start * k, Table(task.sums + offset, k, k))
        if task.squares != NULL:
            rows.add_squares(batch, count, task.factors + start, Table(task.squares + offset, 1, 1))
        start += count


cdef int run(Lines rows, Pass task, subset, Py_ssize_t parts, Py_ssize_t n_threads) except -1:
    cdef Py_ssize_t n = rows.n, start, stop
    cdef const Py_ssize_t[::1] listed
    if subset is not None:
        listed, n = padded(subset), len(subset)
        task.listed = &listed[0]
    task.rows = <void*>rows
    for start in range(0, n, slice_rows(rows, task.k)):
        stop = min(n, start + slice_rows(rows, task.k))
        with nogil:
            run_parts(pass_part, &task, start, stop, parts, count_threads(rows, task.k, n_threads))
    return 0


cdef Pass empty_pass(Py_ssize_t k) noexcept:
    return Pass(NULL, NULL, k, Table(NULL, 0, 0), NULL, Table(NULL, 0, 0), NULL, NULL, NULL, NULL, 0)


def multiply(Lines rows, const double[:, ::1] x, Py_ssize_t n_threads, subset=None):
    """X[subset] @ x."""
    cdef Py_ssize_t k = x.shape[1], count = rows.n if subset is None else len(subset)
    result = np.empty((count, k))
    cdef double[:, ::1] out = result
    cdef Pass task = empty_pass(k)
    task.x, task.products = Table(<double*>&x[0, 0], k, k), &out[0, 0]
    run(rows, task, subset, count_parts(rows, count, k, n_threads), n_threads)
    return result


def multiply_transposed(Lines rows, const double[:, ::1] factors, Py_ssize_t n_threads, subset=None):
    """X[subset].T @ factors."""
    cdef Py_ssize_t k = factors.shape[1], parts = count_parts(rows, len(factors), k, n_threads)
    sums = part_buffers(parts, rows.d * k)
    cdef double[:, ::1] out = sums
    cdef Pass task = empty_pass(k)
    task.factors, task.sums, task.pitch = <double*>&factors[0, 0], &out[0, 0], out.shape[1]
    run(rows, task, subset, parts, n_threads)
    return merged(sums, rows.d * k).reshape(rows.d, k)


def row_norms(Lines rows, scales, centres, Py_ssize_t n_threads):
    """Σ_j scales_j (a_ij - centres_j)² for each row. `centres` may be None."""
    own = 1.0 if rows.scales is None else rows.scales
    terms = [scales * own**2] if centres is None else [scales * own**2, -2 * scales * centres * own]
    cdef const double[:, ::1] form = np.array(terms)
    result = np.empty(rows.n)
    cdef double[::1] out = result
    cdef Pass task = empty_pass(1)
    task.form, task.norms = Table(<double*>&form[0, 0], len(form), 1), &out[0]
    run(rows, task, None, count_parts(rows, rows.n, 1, n_threads), n_threads)
    if centres is not None:
        offset = scales @ centres**2
        result += offset
        np.maximum(result, 1e-15 * offset, out=result)  # the sum cancels
    return result


def moments(Lines rows, const double[::1] weights, bint with_sums, Py_ssize_t n_threads):
    """In one pass over unscaled rows: each ‖a_i‖², Σ_i weights_i a_i², and Σ_i weights_i a_i or None."""
    # The parts depend on X alone, so that these bits do too.
    cdef Py_ssize_t parts = count_parts(rows, rows.n // 12, 1, 8)
    parts -= parts % 2 if parts > 1 else 0
    norms, squares = np.empty(rows.n), part_buffers(parts, rows.d)
    sums = part_buffers(parts, rows.d) if with_sums else squares
    cdef double[::1] norms_out = norms
    cdef double[:, ::1] squares_out = squares, sums_out = sums
    cdef Pass task = empty_pass(1)
    task.norms, task.factors, task.squares = &norms_out[0], <double*>&weights[0], &squares_out[0, 0]
    task.sums, task.pitch = &sums_out[0, 0] if with_sums else NULL, squares_out.shape[1]
    run(rows, task, None, parts, n_threads)
    return norms, merged(squares, rows.d), merged(sums, rows.d) if with_sums else None


cdef merged(buffers, Py_ssize_t size):
    if len(buffers) == 1:
        return buffers[0, :size]
    with np.errstate(all="ignore"):
        return buffers[:, :size].sum(axis=0)
