"""The iterate of an inner loop on sparse rows under a ridge, where a step touches only its batch."""

from compopt._kernels.inner cimport LOSS_FAILED, Iterate, Ranges, multiply
from compopt._kernels.model cimport Batch
from compopt.matrix.lines cimport Table, Lines

import numpy as np

from compopt.matrix import _products as products
from compopt.matrix._blocks import part_buffers


cdef struct OwnStep:
    double size, share, shrink  # h_j, h_j/h and 1/(1 + h_j l2)


cdef inline void take_own_steps(
    double* pairs, const Py_ssize_t* features, const OwnStep* steps, double* held, Py_ssize_t count,
    Py_ssize_t k, double old_a, double a
) noexcept nogil:
    """Since old_a·w was y, w has been given the batch's term at the common step. Make that a whole step."""
    cdef Py_ssize_t i, c
    cdef double y, inverse = 1 / a
    cdef double* w
    for i in range(count):
        w = pairs + 2 * k * features[i]
        for c in range(k):
            y = held[2 * k * i + c]
            y += steps[i].share * (old_a * w[c] - y) - steps[i].size * held[2 * k * i + k + c]
            y *= steps[i].shrink
            held[2 * k * i + c], w[c] = y, y * inverse


cdef class Affine(Iterate):
    """y = a·w - c·g for two numbers a and c. It needs a plain L2 penalty, and one step for most features.

    The features with shorter steps are kept apart, and are all updated in every step. Their g is 0 and their
    w is y/a, so the loops over the rows need not tell them from the rest.
    """

    cdef double[:, ::1] pairs  # w and g of a feature, side by side
    cdef double[::1] products
    cdef double a, old_a, c, common_step, shrink, l2
    cdef const Py_ssize_t[::1] apart
    cdef double[:, ::1] held, own_steps  # y and g, and an OwnStep, for each feature that is kept apart
    cdef const double[:, ::1] along_g  # the rows' products with g, if they are known
    cdef Py_ssize_t width  # the numbers of a pair that a step reads

    def start(self, const double[:] point, const double[:] gradient, double l2, Py_ssize_t batch_size):
        cdef Py_ssize_t j, c, k = self.k, size = self.d * k
        pairs = part_buffers(1, 2 * size)[0, :2 * size].reshape(self.d, 2 * k)
        self.pairs, self.products = pairs, np.empty(2 * k * batch_size)
        for j in range(self.d):
            for c in range(k):
                self.pairs[j, c], self.pairs[j, k + c] = point[j * k + c], gradient[j * k + c]
        steps = np.asarray(self.steps)
        self.a, self.c, self.l2, self.common_step = 1, 0, l2, steps.max()
        self.apart = apart = np.flatnonzero(steps < self.common_step)
        if len(apart):
            self.own_steps = np.column_stack([steps[apart], steps[apart] / self.common_step, steps[apart]])
            self.held = pairs[apart]
            pairs[apart, k:] = 0
        self.width = 2 * k
        self.scale_steps(1)
        return self

    def foresee(self):
        """Find every row's product with g now, so that steps read only w. The gradient must then stay."""
        slopes = np.ascontiguousarray(self.pairs[:, self.k:])
        self.along_g, self.width = products.multiply(self.rows, slopes, self.model.n_threads), self.k
        return self

    def scale_steps(self, double factor):
        cdef Py_ssize_t i
        cdef OwnStep* own
        self.flush()
        self.common_step, self.intercept_step = factor * self.common_step, factor * self.intercept_step
        self.shrink = 1 / (1 + self.common_step * self.l2)
        for i in range(self.apart.shape[0]):
            own = <OwnStep*>&self.own_steps[i, 0]
            own.size *= factor
            own.shrink = 1 / (1 + own.size * self.l2)

    cdef int step(self, Batch batch) noexcept nogil:
        cdef Py_ssize_t i, c, k = self.k
        cdef const double* along_w
        cdef const double* along_g
        if self.a < 1e-100:
            self.flush()
            for i in range(self.d):
                multiply(&self.pairs[i, 0], k, self.a)
            self.a = 1
        self.read(batch)
        for i in range(batch.count):
            along_w = &self.products[i * self.width]
            along_g = along_w + k if self.width > k else &self.along_g[batch.rows[i], 0]
            for c in range(k):
                batch.factors[i * k + c] = self.a * along_w[c] - self.c * along_g[c]
        if self.differences(batch):
            return LOSS_FAILED
        multiply(batch.factors, batch.count * k, -self.common_step / self.a)
        self.old_a, self.a, self.c = self.a, self.shrink * self.a, self.shrink * (self.c + self.common_step)
        self.write(batch)
        return 0

    cdef void shift_gradient(self, Batch batch) noexcept nogil:
        cdef Py_ssize_t i, c, k = self.k
        cdef double* pair
        if self.apart.shape[0]:
            self.flush()
        self.add(batch, k)
        multiply(batch.factors, batch.count * k, self.c / self.a)
        self.add(batch, 0)
        for i in range(self.apart.shape[0]):
            pair = &self.pairs[self.apart[i], 0]
            for c in range(k):
                self.held[i, k + c] += pair[k + c]
                pair[c], pair[k + c] = self.held[i, c] / self.a, 0

    cdef void read(self, Batch batch) noexcept nogil:
        """Put the rows' products with w and g in `products`."""
        cdef Table both = Table(&self.pairs[0, 0], self.width, 2 * self.k)
        self.rows.dots(batch.rows, batch.count, both, &self.products[0])

    cdef void write(self, Batch batch) noexcept nogil:
        """Add the rows times their factors to w, by the next `read` or `flush`."""
        self.add(batch, 0)
        self.step_apart(0, self.apart.shape[0])

    cdef inline void step_apart(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        if start == stop:
            return
        cdef double* pairs = &self.pairs[0, 0]
        cdef double* held = &self.held[start, 0]
        cdef const OwnStep* steps = <const OwnStep*>&self.own_steps[start, 0]
        if self.k == 1:  # a constant, for a loop of its own
            take_own_steps(pairs, &self.apart[start], steps, held, stop - start, 1, self.old_a, self.a)
        else:
            take_own_steps(pairs, &self.apart[start], steps, held, stop - start, self.k, self.old_a, self.a)

    cdef void flush(self) noexcept nogil:
        pass

    cdef inline void add(self, Batch batch, Py_ssize_t field) noexcept nogil:
        cdef Table target = Table(&self.pairs[0, field], self.k, 2 * self.k)
        self.rows.add(batch.rows, batch.count, batch.factors, target)

    cdef object coefficients(self):
        cdef Py_ssize_t j, c, k = self.k
        result = np.empty((self.d, k))
        cdef double[:, ::1] out = result
        self.flush()
        for j in range(self.d):
            for c in range(k):
                out[j, c] = self.a * self.pairs[j, c] - self.c * self.pairs[j, k + c]
        return result

    cdef object slopes(self):
        slopes = np.array(self.pairs[:, self.k:])
        if len(self.apart):
            slopes[self.apart] = self.held[:, self.k:]
        return slopes


cdef class SharedAffine(Affine):
    """The same, with a range of columns for each thread."""

    cdef Ranges ranges
    cdef Py_ssize_t[::1] first_apart

    def share(self, Lines pieces, edges, Py_ssize_t batch_size):
        """`edges` holds the first column of each range but the first."""
        self.ranges = Ranges(self, pieces, batch_size, self.width)
        self.first_apart = np.searchsorted(self.apart, [0, *edges, self.d])
        return self

    cdef void read(self, Batch batch) noexcept nogil:
        self.ranges.read(work_on_affine, <void*>self, batch, &self.products[0])

    cdef void write(self, Batch batch) noexcept nogil:
        self.ranges.hold(batch)

    cdef void flush(self) noexcept nogil:
        cdef Py_ssize_t part
        for part in range(self.ranges.parts):
            self.add_pending(part)
        self.ranges.pending = 0

    cdef inline void add_pending(self, Py_ssize_t part) noexcept nogil:
        if self.ranges.pending:
            self.ranges.add_pending(part, Table(&self.pairs[0, 0], self.k, 2 * self.k))
            self.step_apart(self.first_apart[part], self.first_apart[part + 1])

    cdef inline void work(self, Py_ssize_t part) noexcept nogil:
        cdef Table both = Table(&self.pairs[0, 0], self.width, 2 * self.k)
        self.add_pending(part)
        cdef const Py_ssize_t* listed = self.ranges.list_next(part)
        self.ranges.pieces.dots(listed, self.ranges.count, both, &self.ranges.partial[part, 0])


cdef int work_on_affine(void* iterate, Py_ssize_t part, Py_ssize_t _start, Py_ssize_t _stop) noexcept nogil:
    (<SharedAffine>iterate).work(part)
    return 0
