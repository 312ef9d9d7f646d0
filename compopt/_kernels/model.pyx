"""Gradients of a linear model's loss: over all rows (the snapshot pass) and over a mini-batch.

A point is flat: d × k coefficients, then k intercepts if there are any.
"""

from libc.string cimport memset

from compopt.matrix._blocks cimport MAX_BLOCK, block_rows, count_parts, count_threads, list_rows, slice_rows
from compopt._parallel.merging cimport merge
from compopt.matrix.lines cimport LOOKAHEAD, Table
from compopt._parallel.team cimport run_parts
from compopt._simd cimport prefetch

import numpy as np

from compopt.matrix._blocks import padded, part_buffers
from compopt._memory import aligned

cdef enum:
    # A snapshot has no more parts than leave this many entries of X for each number in their sums, or two.
    # That is a quarter of the memory of a CSR matrix, whose entries take 12 bytes.
    ENTRIES_PER_SUM = 3


cdef class BatchModel:
    """The data and the loss, for one kernel call. Row i counts weights[i] times, and their mean is 1."""

    def __init__(
        self, Lines rows, loss, y, weights, offset, Py_ssize_t k, bint intercept, Py_ssize_t n_threads
    ):
        y = aligned(y)
        self.rows, self.loss, self.y, self.k, self.intercept = rows, loss._for_kernels(), y, k, intercept
        self.d, self.size = rows.d, (rows.d + intercept) * k
        if weights is not None:
            self.weight_array = aligned(weights)
            self.weights = &self.weight_array[0]
        if offset is not None:
            self.offset_array = aligned(offset)
            self.offset = &self.offset_array[0, 0]
        # A loss written in Python holds the GIL, and costs by the call.
        self.compiled = self.loss is loss
        self.n_threads = n_threads if self.compiled else 1
        self.block = block_rows(rows) if self.compiled else MAX_BLOCK

    def snapshot(self, const double[::1] point):
        """`(value, gradient, derivatives, curvatures)`; the last two are the rows' own, unweighted."""
        cdef Py_ssize_t n = self.rows.n, k = self.k, start, stop
        cdef Py_ssize_t parts = min(self.parts_for(n), max(2, self.rows.nnz // (ENTRIES_PER_SUM * self.size)))
        derivatives, curvatures = np.empty((n, k)), np.empty(n)
        sums = part_buffers(parts, self.size + 1)
        cdef double[:, ::1] slopes = derivatives, scratch = np.empty((parts, self.block * (k + 1)))
        cdef double[:, ::1] out = sums
        cdef double[::1] bends = curvatures
        cdef Sweep sweep
        sweep.model, sweep.point = <void*>self, <double*>&point[0]
        sweep.sums, sweep.pitch = &out[0, 0], out.shape[1]
        sweep.at_zero = True
        for start in range(self.d * k):
            if point[start]:
                sweep.at_zero = False
                break
        sweep.derivatives, sweep.curvatures, sweep.scratch = &slopes[0, 0], &bends[0], &scratch[0, 0]
        cdef Py_ssize_t threads = count_threads(self.rows, k, parts)
        cdef int status
        for start in range(0, n, slice_rows(self.rows, k)):
            stop = min(n, start + slice_rows(self.rows, k))
            with nogil:
                status = run_parts(snapshot_part, &sweep, start, stop, parts, threads)
            self.loss._check(status)
        with nogil:
            merge(sweep.sums, sweep.pitch, parts, self.size + 1, 1.0 / n, threads)
        total = sums[0, :self.size + 1]
        if parts > 2:  # a view would keep every part's sums alive
            total = total.copy()
        return float(total[self.size]), total[:self.size], derivatives, curvatures

    def batch_gradient(self, const double[::1] point, rows, const double[::1] importance, reference):
        """The mean over `rows` of the gradient at `point`, less that of the `reference` derivatives."""
        cdef const Py_ssize_t[::1] listed = padded(rows)
        cdef Py_ssize_t count = len(rows), parts = self.parts_for(count), start, k = self.k
        cdef double[:, ::1] scratch = np.empty((3, count * k))
        sums = part_buffers(parts, self.size)
        cdef double[:, ::1] out = sums
        cdef Batch piece, batch = new_batch(listed, importance, count, reference, scratch)
        cdef int status
        for start in range(0, count, slice_rows(self.rows, k)):
            piece = part_of(batch, start, min(count, start + slice_rows(self.rows, k)), k)
            with nogil:
                status = self.add_gradient(piece, <double*>&point[0], &out[0, 0], out.shape[1], parts)
            self.loss._check(status)
        return sums[0, :self.size]

    cdef Py_ssize_t parts_for(self, Py_ssize_t count) noexcept nogil:
        return count_parts(self.rows, count, self.k, self.n_threads)

    cdef int differences(self, Batch batch, const double* intercept, double* intercept_sum) noexcept nogil:
        """Turn the products a_i·x in `batch.factors` into each row's factor in the gradient estimate."""
        cdef Py_ssize_t i, c, row, k = self.k
        cdef double scale, old
        for i in range(batch.count):
            row = batch.rows[i]
            batch.targets[i] = self.y[row]
            prefetch(&self.y[batch.rows[i + LOOKAHEAD]])
            if batch.reference != NULL:
                prefetch(batch.reference + batch.rows[i + LOOKAHEAD] * k)
            if self.intercept:
                for c in range(k):
                    batch.factors[i * k + c] += intercept[c]
            if self.offset != NULL:
                prefetch(self.offset + batch.rows[i + LOOKAHEAD] * k)
                for c in range(k):
                    batch.factors[i * k + c] += self.offset[row * k + c]
        if self.loss.fill_derivatives(batch.factors, batch.targets, batch.derivatives, batch.count, k):
            return -1
        for i in range(batch.count):
            row = batch.rows[i]
            scale = batch.scale
            if batch.importance != NULL:
                scale *= batch.importance[i]
            if self.weights != NULL:
                scale *= self.weights[row]
            for c in range(k):
                old = batch.reference[row * k + c] if batch.reference != NULL else 0
                batch.factors[i * k + c] = scale * (batch.derivatives[i * k + c] - old) if scale else 0
                if self.intercept:
                    intercept_sum[c] += batch.factors[i * k + c]
        return 0

    cdef int add_gradient(
        self, Batch batch, double* point, double* sums, Py_ssize_t pitch, Py_ssize_t parts
    ) noexcept nogil:
        """Add the batch's term to the first row of `sums`. The other rows are zero, before and after."""
        if parts == 1:
            return self.add_part(batch, point, sums)
        cdef Sweep sweep
        sweep.model, sweep.point, sweep.batch = <void*>self, point, batch
        sweep.sums, sweep.pitch = sums, pitch
        cdef Py_ssize_t threads = count_threads(self.rows, self.k, parts)
        cdef int status = run_parts(batch_part, &sweep, 0, batch.count, parts, threads)
        merge(sums, pitch, parts, self.size, 1, threads)
        return status

    cdef int add_part(self, Batch batch, double* point, double* out) noexcept nogil:
        cdef Py_ssize_t start = 0, k = self.k
        cdef Batch block
        while start < batch.count:
            block = part_of(batch, start, min(start + self.block, batch.count), k)
            self.rows.dots(block.rows, block.count, Table(point, k, k), block.factors)
            if self.differences(block, point + self.d * k, out + self.d * k):
                return -1
            self.rows.add(block.rows, block.count, block.factors, Table(out, k, k))
            start += self.block
        return 0

    cdef int evaluate_part(
        self, Sweep* sweep, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        """Add these rows' gradients to the part's sums, and their losses to the number after them."""
        cdef Py_ssize_t rows[MAX_BLOCK + LOOKAHEAD]
        cdef Py_ssize_t count, i, c, k = self.k
        cdef double* point = sweep.point
        cdef double* out = sweep.sums + part * sweep.pitch
        cdef double* curvatures = sweep.curvatures
        cdef double* values = sweep.scratch + part * self.block * (k + 1)
        cdef double* z = values + self.block
        cdef double* slopes
        cdef const double* y
        cdef double weight
        while start < stop:
            count = list_rows(rows, start, stop, self.block)
            y, slopes = &self.y[start], sweep.derivatives + start * k
            if sweep.at_zero:
                memset(z, 0, count * k * sizeof(double))
            else:
                self.rows.dots(rows, count, Table(point, k, k), z)
            if self.intercept:
                for c in range(k):
                    for i in range(count):
                        z[i * k + c] += point[self.d * k + c]
            if self.offset != NULL:
                for i in range(count * k):
                    z[i] += self.offset[start * k + i]
            if (
                self.loss.fill_values(z, y, values, count, k)
                or self.loss.fill_derivatives(z, y, slopes, count, k)
                or self.loss.fill_curvatures(z, y, slopes, curvatures + start, count, k)
            ):
                return -1
            if self.weights != NULL:
                for i in range(count):
                    weight = self.weights[start + i]
                    if weight == 0:  # such a row may have overflowed, and must not count
                        values[i] = curvatures[start + i] = 0
                        memset(slopes + i * k, 0, k * sizeof(double))
                    values[i] *= weight
                    for c in range(k):
                        z[i * k + c] = weight * slopes[i * k + c]
                slopes = z
            self.rows.add(rows, count, slopes, Table(out, k, k))
            out[self.size] += sum_of(values, count, 1)
            if self.intercept:
                for c in range(k):
                    out[self.d * k + c] += sum_of(slopes + c, count, k)
            start += count
        return 0


cdef int snapshot_part(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return (<BatchModel>(<Sweep*>job).model).evaluate_part(<Sweep*>job, part, start, stop)


cdef int batch_part(void* job, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Sweep* sweep = <Sweep*>job
    cdef Batch batch = part_of(sweep.batch, start, stop, (<BatchModel>sweep.model).k)
    return (<BatchModel>sweep.model).add_part(batch, sweep.point, sweep.sums + part * sweep.pitch)


cdef inline double sum_of(const double* terms, Py_ssize_t count, Py_ssize_t stride) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(count):
        total += terms[i * stride]
    return total
