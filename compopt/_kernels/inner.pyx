"""The inner steps y <- prox(y - h v), which every stochastic solver shares.

The forms in `eager`, `affine` and `stamped` compute the same iterates, and differ only in how they store y.
"""

from libc.string cimport memcpy

from compopt.matrix._blocks cimport count_threads
from compopt._kernels.model cimport Batch, BatchModel, new_batch, part_of
from compopt.matrix.lines cimport LOOKAHEAD, Table, Lines
from compopt._parallel.team cimport Part, run_parts
from compopt._simd cimport vectorised

import numpy as np

from compopt.matrix._blocks import padded, part_buffers

cdef enum:
    PART_ROWS = 256  # the derivatives that pay for another meeting of the threads


cdef class Iterate:
    """An inner loop under way, from `point` with the snapshot's `gradient`.

    `steps` holds one step size, or one a feature.
    """

    def __init__(self, BatchModel model, point, gradient, steps, double intercept_step, bint average):
        self.model, self.rows, self.d, self.k = model, model.rows, model.d, model.k
        self.steps, self.intercept_step, self.averaging = np.atleast_1d(steps), intercept_step, average
        intercept = np.zeros((3, self.k))
        if model.intercept:
            intercept[:2] = point[self.d * self.k:], gradient[self.d * self.k:]
        self.intercept, self.intercept_terms = intercept, part_buffers(model.n_threads, self.k)
        if average:
            self.totals = np.zeros(model.size)

    def run(self, rows, const double[::1] importance, Py_ssize_t size, reference, bint refresh):
        """Take a step for each batch of `size` rows.

        With `refresh`, each batch then replaces its `reference` derivatives, as in SAGA.
        """
        cdef const Py_ssize_t[::1] listed = padded(rows)
        cdef double[:, ::1] scratch = np.empty((3, size * self.k))
        cdef Batch batch = new_batch(listed, importance, size, reference, scratch)
        cdef Py_ssize_t count = len(rows) // size, _
        cdef int status = 0
        with nogil:
            for _ in range(count):
                status = self.step(batch)
                if status:
                    break
                self.taken += 1
                if self.model.intercept:
                    self.step_intercept()
                if refresh:
                    self.refresh(batch)
                batch.rows += size
                if batch.importance != NULL:
                    batch.importance += size
        self.check(status)

    def scale_steps(self, double factor):
        """Multiply the sizes of the steps still to come."""
        self.steps, self.intercept_step = np.multiply(self.steps, factor), factor * self.intercept_step

    def result(self):
        """The last iterate, or the average of those after each step."""
        last = self.coefficients().ravel()
        if self.averaging and self.taken:
            return np.divide(self.totals, self.taken)
        return np.concatenate([last, self.intercept[0]]) if self.model.intercept else last

    def gradient(self):
        """The gradient, as `refresh` has left it."""
        slopes = self.slopes().ravel()
        return np.concatenate([slopes, self.intercept[1]]) if self.model.intercept else slopes

    cdef int differences(self, Batch batch) noexcept nogil:
        """`BatchModel.differences`, with the rows of a large batch split between the threads."""
        cdef Py_ssize_t parts = min(self.model.n_threads, batch.count // PART_ROWS), part, c
        if parts < 2:
            return self.model.differences(batch, &self.intercept[0, 0], &self.intercept[2, 0])
        self.batch = batch
        cdef int status = run_parts(find_differences, <void*>self, 0, batch.count, parts, parts)
        for part in range(parts):
            for c in range(self.k):
                self.intercept[2, c] += self.intercept_terms[part, c]
                self.intercept_terms[part, c] = 0
        return status

    cdef int differences_of(self, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Batch rows = part_of(self.batch, start, stop, self.k)
        return self.model.differences(rows, &self.intercept[0, 0], &self.intercept_terms[part, 0])

    cdef void step_intercept(self) noexcept nogil:
        cdef Py_ssize_t c
        for c in range(self.k):
            self.intercept[0, c] -= self.intercept_step * (self.intercept[1, c] + self.intercept[2, c])
            self.intercept[2, c] = 0
            if self.averaging:
                self.totals[self.d * self.k + c] += self.intercept[0, c]

    cdef void refresh(self, Batch batch) noexcept nogil:
        cdef double* table = <double*>batch.reference
        cdef Py_ssize_t i, c, row, k = self.k
        cdef double weight, change
        for i in range(batch.count):
            row = batch.rows[i]
            weight = (1.0 if self.model.weights == NULL else self.model.weights[row]) / self.rows.n
            for c in range(k):
                change = batch.derivatives[i * k + c] - table[row * k + c] if weight else 0
                table[row * k + c] += change
                batch.factors[i * k + c] = weight * change
                self.intercept[1, c] += weight * change
        self.shift_gradient(batch)

    cdef int step(self, Batch batch) noexcept nogil:
        return -1

    cdef void shift_gradient(self, Batch batch) noexcept nogil:
        """Add the batch's rows times its factors to the gradient, for the steps after this one."""

    cdef object coefficients(self):
        raise NotImplementedError

    cdef object slopes(self):
        raise NotImplementedError

    cdef int check(self, int status) except -1:
        return self.model.loss._check(status)


cdef int find_differences(void* iterate, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    return (<Iterate>iterate).differences_of(part, start, stop)


cdef class Ranges:
    """A range of columns for each thread. Row i·parts + p of `pieces` is row i in range p.

    In a step, each thread adds the last batch to its columns, and then reads the next. So the numbers of a
    feature stay in one core's cache. A row's `width` products are summed over the ranges, in order.
    """

    def __init__(self, Iterate iterate, Lines pieces, Py_ssize_t batch_size, Py_ssize_t width):
        self.pieces, self.parts, self.k, self.width = pieces, pieces.n // iterate.rows.n, iterate.k, width
        self.threads = count_threads(iterate.rows, self.k, self.parts)
        self.listed = part_buffers(self.parts, batch_size + LOOKAHEAD).view(np.intp)
        self.partial = part_buffers(self.parts, width * batch_size)
        self.factors = np.empty(self.k * batch_size)

    cdef void read(self, Part work, void* iterate, Batch batch, double* products) noexcept nogil:
        cdef Py_ssize_t part, size = self.width * batch.count
        self.next_rows, self.count = batch.rows, batch.count
        run_parts(work, iterate, 0, self.parts, self.parts, self.threads)
        self.pending = 0
        memcpy(products, &self.partial[0, 0], size * sizeof(double))
        for part in range(1, self.parts):
            add_multiple(products, &self.partial[part, 0], 1, size)

    cdef void hold(self, Batch batch) noexcept nogil:
        memcpy(&self.factors[0], batch.factors, batch.count * self.k * sizeof(double))
        self.pending = batch.count

    cdef void add_pending(self, Py_ssize_t part, Table target) noexcept nogil:
        self.pieces.add(&self.listed[part, 0], self.pending, &self.factors[0], target)

    cdef const Py_ssize_t* list_next(self, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.count + LOOKAHEAD):
            self.listed[part, i] = self.next_rows[i] * self.parts + part
        return &self.listed[part, 0]


cdef vectorised axpy(double* out, const double* terms, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] += factor * terms[j]


cdef void add_multiple(double* out, const double* terms, double factor, Py_ssize_t n) noexcept nogil:
    axpy(out, terms, factor, n)  # a function with clones cannot be shared between modules
