"""The inner steps y <- prox(y - h v), which every stochastic solver shares.

The classes compute the same iterates, and differ only in how they store y.
"""

from libc.string cimport memcpy

from compopt._kernels.blocks cimport count_threads
from compopt._kernels.model cimport Batch, Model, new_batch, part_of
from compopt._kernels.rows cimport LOOKAHEAD, Columns, Rows
from compopt._kernels.team cimport Part, run_parts
from compopt._simd cimport vectorised
from compopt.prox.base cimport CatchUp, Prox

import numpy as np

from compopt._kernels.blocks import padded, part_buffers

cdef enum:
    LOSS_FAILED = -1
    PROX_FAILED = -2
    PART_ROWS = 256  # the derivatives that pay for another meeting of the threads

cdef Py_ssize_t FIRST_ROW[1 + LOOKAHEAD]  # zeros: the batch of a matrix with one row


cdef class Iterate:
    """An inner loop under way, from `point` with the snapshot's `gradient`.

    `steps` holds one step size, or one a feature.
    """

    cdef Model model
    cdef Rows rows
    cdef Py_ssize_t d, k
    cdef double taken
    cdef const double[::1] steps
    cdef double intercept_step
    cdef double[:, ::1] intercept  # its value, its gradient, and the batch's term
    cdef double[::1] totals  # the sum of the iterates, if their average is wanted
    cdef bint averaging
    cdef Batch batch  # the one whose derivatives the threads are finding
    cdef double[:, ::1] intercept_terms  # one for each of those threads

    def __init__(self, Model model, point, gradient, steps, double intercept_step, bint average):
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
        """`Model.differences`, with the rows of a large batch split between the threads."""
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

    cdef inline int differences_of(self, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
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


cdef inline void multiply(double* numbers, Py_ssize_t count, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        numbers[i] *= factor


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


cdef vectorised add_multiple(double* out, const double* terms, double factor, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] += factor * terms[j]


cdef class Eager(Iterate):
    """y as a plain vector. A step costs O(d), takes any prox, and splits its batch between threads.

    With `centres`, the steps are those on the centred columns, whose intercept is c + centres·x.
    """

    cdef Prox prox
    cdef double[::1] point, slope, work
    cdef double[:, ::1] sums
    cdef const double[::1] flat_steps
    cdef Rows centre_row

    def start(self, point, gradient, prox, shape, centres):
        buffers = part_buffers(2, self.model.size)
        buffers[:, :self.model.size] = point, gradient
        self.point, self.slope = buffers
        self.prox = prox._for_kernels(shape)
        self.work = np.empty(prox.work_size(self.d, self.k) + 1)
        self.flat_steps = self.steps if len(self.steps) == 1 else np.repeat(self.steps, self.k)
        self.sums = part_buffers(self.model.n_threads, self.model.size)
        self.centre_row = None if centres is None else Rows(centres.reshape(1, -1))
        return self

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
        self.centre_row.add(FIRST_ROW, 1, scratch, Columns(term, self.k, self.k))
        self.move_intercept(scratch, 1)

    cdef void move_intercept(self, double* scratch, double sign) noexcept nogil:
        self.centre_row.dots(FIRST_ROW, 1, Columns(&self.point[0], self.k, self.k), scratch)
        add_multiple(&self.intercept[0, 0], scratch, sign, self.k)

    cdef void shift_gradient(self, Batch batch) noexcept nogil:
        self.rows.add(batch.rows, batch.count, batch.factors, Columns(&self.slope[0], self.k, self.k))

    cdef object coefficients(self):
        return np.array(self.point[:self.d * self.k])

    cdef object slopes(self):
        return np.asarray(self.slope[:self.d * self.k])

    cdef int check(self, int status) except -1:
        return self.prox._check(status) if status == PROX_FAILED else Iterate.check(self, status)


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
    cdef double a, old_a, c, common_step, shrink
    cdef const Py_ssize_t[::1] apart
    cdef double[:, ::1] held, own_steps  # y and g, and an OwnStep, for each feature that is kept apart

    def start(self, point, gradient, double l2, Py_ssize_t batch_size):
        cdef Py_ssize_t k = self.k, size = self.d * k
        pairs = part_buffers(1, 2 * size)[0, :2 * size].reshape(self.d, 2 * k)
        pairs[:, :k], pairs[:, k:] = point[:size].reshape(-1, k), gradient[:size].reshape(-1, k)
        self.pairs, self.products = pairs, np.empty(2 * k * batch_size)
        steps = np.asarray(self.steps)
        self.common_step = steps.max()
        self.a, self.c, self.shrink = 1, 0, 1 / (1 + self.common_step * l2)
        self.apart = apart = np.flatnonzero(steps < self.common_step)
        if len(apart):
            own = steps[apart]
            self.own_steps = np.column_stack([own, own / self.common_step, 1 / (1 + own * l2)])
            self.held = pairs[apart]
            pairs[apart, k:] = 0
        return self

    cdef int step(self, Batch batch) noexcept nogil:
        cdef Py_ssize_t i, c, k = self.k
        cdef double* products = &self.products[0]
        if self.a < 1e-100:
            self.flush()
            for i in range(self.d):
                multiply(&self.pairs[i, 0], k, self.a)
            self.a = 1
        self.read(batch)
        for i in range(batch.count):
            for c in range(k):
                batch.factors[i * k + c] = (
                    self.a * products[2 * i * k + c] - self.c * products[(2 * i + 1) * k + c]
                )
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
        cdef Columns both = Columns(&self.pairs[0, 0], 2 * self.k, 2 * self.k)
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
        cdef Columns target = Columns(&self.pairs[0, field], self.k, 2 * self.k)
        self.rows.add(batch.rows, batch.count, batch.factors, target)

    cdef object coefficients(self):
        self.flush()
        pairs = np.asarray(self.pairs)
        return self.a * pairs[:, :self.k] - self.c * pairs[:, self.k:]

    cdef object slopes(self):
        slopes = np.array(self.pairs[:, self.k:])
        if len(self.apart):
            slopes[self.apart] = self.held[:, self.k:]
        return slopes


cdef class Ranges:
    """A range of columns for each thread. Row i·parts + p of `pieces` is row i in range p.

    In a step, each thread adds the last batch to its columns, and then reads the next. So the numbers of a
    feature stay in one core's cache. A row's `width` products are summed over the ranges, in order.
    """

    cdef Rows pieces
    cdef Py_ssize_t parts, threads, k, width, count, pending
    cdef const Py_ssize_t* next_rows
    cdef Py_ssize_t[:, ::1] listed
    cdef double[:, ::1] partial
    cdef double[::1] factors

    def __init__(self, Iterate iterate, Rows pieces, Py_ssize_t batch_size, Py_ssize_t width):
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

    cdef inline void add_pending(self, Py_ssize_t part, Columns target) noexcept nogil:
        self.pieces.add(&self.listed[part, 0], self.pending, &self.factors[0], target)

    cdef inline const Py_ssize_t* list_next(self, Py_ssize_t part) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.count + LOOKAHEAD):
            self.listed[part, i] = self.next_rows[i] * self.parts + part
        return &self.listed[part, 0]


cdef class SharedAffine(Affine):
    """The same, with a range of columns for each thread."""

    cdef Ranges ranges
    cdef Py_ssize_t[::1] first_apart

    def share(self, Rows pieces, edges, Py_ssize_t batch_size):
        """`edges` holds the first column of each range but the first."""
        self.ranges = Ranges(self, pieces, batch_size, 2 * self.k)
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
            self.ranges.add_pending(part, Columns(&self.pairs[0, 0], self.k, 2 * self.k))
            self.step_apart(self.first_apart[part], self.first_apart[part + 1])

    cdef inline void work(self, Py_ssize_t part) noexcept nogil:
        cdef Columns both = Columns(&self.pairs[0, 0], 2 * self.k, 2 * self.k)
        self.add_pending(part)
        cdef const Py_ssize_t* listed = self.ranges.list_next(part)
        self.ranges.pieces.dots(listed, self.ranges.count, both, &self.ranges.partial[part, 0])


cdef int work_on_affine(void* iterate, Py_ssize_t part, Py_ssize_t _start, Py_ssize_t _stop) noexcept nogil:
    (<SharedAffine>iterate).work(part)
    return 0


cdef class Stamped(Iterate):
    """Each feature of y as it was when a row last touched it, in the layout of `CatchUp`."""

    cdef CatchUp catch_up
    cdef double[:, ::1] state
    cdef Py_ssize_t[:, ::1] features  # room for those of a row, for each thread

    def start(self, point, gradient, CatchUp catch_up):
        cdef Py_ssize_t k = self.k, size = self.d * k
        state = part_buffers(1, self.d * (3 * k + 1))[0, :self.d * (3 * k + 1)].reshape(self.d, -1)
        state[:, :k], state[:, k:2 * k] = point[:size].reshape(-1, k), gradient[:size].reshape(-1, k)
        self.state, self.catch_up = state, catch_up
        self.features = part_buffers(1, self.rows.longest).view(np.intp)
        return self

    cdef int step(self, Batch batch) noexcept nogil:
        self.read(self.rows, batch.rows, batch.count, 0, batch.factors)
        if self.differences(batch):
            return LOSS_FAILED
        self.rows.add(batch.rows, batch.count, batch.factors, self.field(2))
        return 0

    cdef void read(
        self, Rows rows, const Py_ssize_t* listed, Py_ssize_t count, Py_ssize_t part, double* products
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

    cdef inline Columns field(self, Py_ssize_t number) noexcept nogil:
        return Columns(&self.state[0, number * self.k], self.k, 3 * self.k + 1)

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

    def share(self, Rows pieces, Py_ssize_t batch_size):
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
