"""The iterate of an inner loop on sparse rows, under any prox that can catch a feature up."""

from compopt._kernels.inner cimport LOSS_FAILED, Iterate, Ranges, multiply
from compopt._kernels.model cimport Batch
from compopt.matrix.lines cimport Table, Lines
from compopt.prox.base cimport CatchUp

import numpy as np

from compopt.matrix._blocks import part_buffers


cdef class Stamped(Iterate):
    """Each feature of y as it was when a row last touched it, in the layout of `CatchUp`."""

    cdef CatchUp catch_up
    cdef object prox
    cdef double[:, ::1] state
    cdef Py_ssize_t[:, ::1] features  # space for those of a row, for each thread

    def start(self, point, gradient, prox, CatchUp catch_up):
        cdef Py_ssize_t k = self.k, size = self.d * k
        state = part_buffers(1, self.d * (3 * k + 1))[0, :self.d * (3 * k + 1)].reshape(self.d, -1)
        state[:, :k], state[:, k:2 * k] = point[:size].reshape(-1, k), gradient[:size].reshape(-1, k)
        self.state, self.prox, self.catch_up = state, prox, catch_up
        self.features = part_buffers(1, self.rows.longest).view(np.intp)
        return self

    def scale_steps(self, double factor):
        self.coefficients()  # which catches every feature up, at the old size
        steps = np.multiply(self.steps, factor)
        catch_up = self.prox.catch_up(steps if len(steps) > 1 else steps[0])
        if catch_up is not None:
            self.catch_up = catch_up
            Iterate.scale_steps(self, factor)

    cdef int step(self, Batch batch) noexcept nogil:
        self.read(self.rows, batch.rows, batch.count, 0, batch.factors)
        if self.differences(batch):
            return LOSS_FAILED
        self.rows.add(batch.rows, batch.count, batch.factors, self.field(2))
        return 0

    cdef void read(
        self, Lines rows, const Py_ssize_t* listed, Py_ssize_t count, Py_ssize_t part, double* products
    ) noexcept nogil:
        """Catch up the features of these rows, and multiply the rows by y."""
        cdef Py_ssize_t* features = &self.features[part, 0]
        cdef Py_ssize_t i
        for i in range(count):
            self.advance(features, rows.copy(listed[i], features, NULL))
            rows.dots(listed + i, 1, self.field(0), products + i * self.k)

    cdef void shift_gradient(self, Batch batch) noexcept nogil:
        # The step that is still pending must see the old gradient.
        self.rows.add(batch.rows, batch.count, batch.factors, self.field(1))
        multiply(batch.factors, batch.count * self.k, -1)
        self.rows.add(batch.rows, batch.count, batch.factors, self.field(2))

    cdef inline Table field(self, Py_ssize_t number) noexcept nogil:
        return Table(&self.state[0, number * self.k], self.k, 3 * self.k + 1)

    cdef inline void advance(self, const Py_ssize_t* features, Py_ssize_t count) noexcept nogil:
        cdef double* totals = &self.totals[0] if self.averaging else NULL
        self.catch_up.advance(&self.state[0, 0], totals, features, count, self.k, self.taken)

    cdef object coefficients(self):
        cdef Py_ssize_t[::1] everything = np.arange(self.d, dtype=np.intp)
        with nogil:
            self.advance(&everything[0], self.d)
        return np.array(self.state[:, :self.k])

    cdef object slopes(self):
        return np.asarray(self.state[:, self.k:2 * self.k])


cdef class SharedStamped(Stamped):
    """The same, with a range of columns for each thread."""

    cdef Ranges ranges

    def share(self, Lines pieces, Py_ssize_t batch_size):
        self.ranges = Ranges(self, pieces, batch_size, self.k)
        self.features = part_buffers(self.ranges.parts, pieces.longest).view(np.intp)
        return self

    cdef int step(self, Batch batch) noexcept nogil:
        self.ranges.read(work_on_stamped, <void*>self, batch, batch.factors)
        if self.differences(batch):
            return LOSS_FAILED
        self.ranges.hold(batch)
        return 0

    cdef inline void work(self, Py_ssize_t part) noexcept nogil:
        self.ranges.add_pending(part, self.field(2))
        cdef const Py_ssize_t* listed = self.ranges.list_next(part)
        self.read(self.ranges.pieces, listed, self.ranges.count, part, &self.ranges.partial[part, 0])

    cdef object coefficients(self):
        cdef Py_ssize_t part
        for part in range(self.ranges.parts):
            self.ranges.add_pending(part, self.field(2))
        self.ranges.pending = 0
        return Stamped.coefficients(self)


cdef int work_on_stamped(void* iterate, Py_ssize_t part, Py_ssize_t _start, Py_ssize_t _stop) noexcept nogil:
    (<SharedStamped>iterate).work(part)
    return 0
