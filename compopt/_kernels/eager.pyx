"""The iterate of an inner loop as a plain vector."""

from compopt._kernels.inner cimport LOSS_FAILED, PROX_FAILED, Iterate, add_multiple
from compopt._kernels.model cimport Batch
from compopt.matrix._stored cimport Stored
from compopt.matrix.lines cimport LOOKAHEAD, Table, Lines
from compopt._simd cimport vectorised
from compopt.prox.base cimport Prox

import numpy as np

from compopt.matrix._blocks import part_buffers

cdef Py_ssize_t FIRST_ROW[1 + LOOKAHEAD]  # zeros: the batch of a matrix with one row


cdef vectorised descend(
    double* x, const double* gradient, double* term, const double* steps, bint scaled, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t j
    cdef double step = steps[0]
    if scaled:
        for j in range(count):
            x[j] -= steps[j] * (gradient[j] + term[j])
            term[j] = 0
    else:
        for j in range(count):
            x[j] -= step * (gradient[j] + term[j])
            term[j] = 0


cdef class Eager(Iterate):
    """y as a plain vector. A step costs O(d), takes any prox, and splits its batch between threads.

    With `centres`, the steps are those on the centred columns, whose intercept is c + centres·x.
    """

    cdef Prox prox
    cdef double[::1] point, slope, work
    cdef double[:, ::1] sums
    cdef const double[::1] flat_steps
    cdef Lines centre_row

    def start(self, point, gradient, prox, shape, centres):
        buffers = part_buffers(2, self.model.size)
        buffers[:, :self.model.size] = point, gradient
        self.point, self.slope = buffers
        self.prox = prox._for_kernels(shape)
        self.work = np.empty(prox.work_size(self.d, self.k) + 1)
        self.flat_steps = self.steps if len(self.steps) == 1 else np.repeat(self.steps, self.k)
        self.sums = part_buffers(self.model.n_threads, self.model.size)
        self.centre_row = None if centres is None else Stored(centres.reshape(1, -1))
        return self

    def scale_steps(self, double factor):
        Iterate.scale_steps(self, factor)
        self.flat_steps = np.multiply(self.flat_steps, factor)

    cdef int step(self, Batch batch) noexcept nogil:
        cdef Py_ssize_t c, k = self.k, size = self.d * k
        cdef double* x = &self.point[0]
        cdef double* term = &self.sums[0, 0]
        cdef bint scaled = self.steps.shape[0] > 1
        cdef int status
        if self.model.intercept:
            for c in range(k):
                x[size + c] = self.intercept[0, c]
        if self.model.add_gradient(batch, x, term, self.sums.shape[1], self.model.parts_for(batch.count)):
            return LOSS_FAILED
        if self.model.intercept:
            for c in range(k):
                self.intercept[2, c], term[size + c] = term[size + c], 0
        if self.centre_row is not None:
            self.centre(batch.factors, term)
        descend(x, &self.slope[0], term, &self.flat_steps[0], scaled, size)
        if scaled:
            status = self.prox.apply_scaled(x, self.d, k, &self.steps[0], &self.work[0])
        else:
            status = self.prox.apply(x, self.d, k, self.steps[0], &self.work[0])
        if self.centre_row is not None:
            self.move_intercept(batch.factors, -1)
        if self.averaging:
            add_multiple(&self.totals[0], x, 1, size)
        return PROX_FAILED if status else 0

    cdef void centre(self, double* scratch, double* term) noexcept nogil:
        cdef Py_ssize_t c
        for c in range(self.k):
            scratch[c] = -(self.intercept[1, c] + self.intercept[2, c])
        self.centre_row.add(FIRST_ROW, 1, scratch, Table(term, self.k, self.k))
        self.move_intercept(scratch, 1)

    cdef void move_intercept(self, double* scratch, double sign) noexcept nogil:
        self.centre_row.dots(FIRST_ROW, 1, Table(&self.point[0], self.k, self.k), scratch)
        add_multiple(&self.intercept[0, 0], scratch, sign, self.k)

    cdef void shift_gradient(self, Batch batch) noexcept nogil:
        self.rows.add(batch.rows, batch.count, batch.factors, Table(&self.slope[0], self.k, self.k))

    cdef object coefficients(self):
        return np.array(self.point[:self.d * self.k])

    cdef object slopes(self):
        return np.asarray(self.slope[:self.d * self.k])

    cdef int check(self, int status) except -1:
        return self.prox._check(status) if status == PROX_FAILED else Iterate.check(self, status)
