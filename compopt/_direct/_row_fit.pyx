"""f under any loss. One pass gives its value, gradient and Hessian while each panel is in cache."""

from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy, memset

from compopt._direct._fits cimport INTERCEPTS, NONE, WHOLE, Curvature, Fit
from compopt._direct._panels cimport Panels
from compopt._direct._tiles cimport HEIGHT, add_gram, add_products, multiply
from compopt._vectors cimport axpy, dot
from compopt.loss.base cimport Loss
from compopt.matrix._blocks cimport list_rows
from compopt.matrix.lines cimport LOOKAHEAD, Lines, Table
from compopt.simd cimport vector_exp, vector_log, vectorised

import numpy as np

from compopt._direct._fits import sum_rounding
from compopt._memory import as_floats
from compopt.matrix._blocks import part_buffers
from compopt.problem._rounding import MARGIN_ROUNDING

# In multiply-adds of the Gram kernel: the loss at one margin, and an entry in the two products of a pass.
cdef double LOSS_COST = 80, ENTRY_COST = 5
# Likewise a sparse entry, a pair of them in a Gram matrix, and an entry of that matrix.
cdef double SPARSE_COST = 25, PAIR_COST = 15, SUM_COST = 50
cdef double TERM_ROUNDING = MARGIN_ROUNDING

cdef enum:
    # A part's sums begin with these, and go on with the gradient and the Hessian's blocks.
    VALUE, SIZE, SQUARES, HELD_OUT
    GRADIENT = 8


cdef struct Panel:
    # `count` rows from the `first`. The entries are those of the columns after the `skipped` ones.
    double* entries
    Py_ssize_t first, count, skipped


cdef class RowFit(Fit):
    """The mean loss of a `RowTerm`. `held_out` has each row's share of a second mean, or is None."""

    cdef Panels panels
    cdef Loss loss
    cdef const double[::1] targets, shares, held_shares
    cdef const double[:, ::1] offset
    # For each part: its sums, and a buffer that is followed by panels for margins and derivatives.
    cdef double[:, ::1] sums, buffers
    cdef Py_ssize_t width, outputs, pairs, parts
    cdef double ones[HEIGHT]
    cdef double work, gram_work, precision, offset_size
    cdef const double* x
    cdef Curvature wanted

    def __init__(self, Panels panels, term, held_out, spreads, has_intercept, floor, origin, run):
        cdef Py_ssize_t k = term.n_outputs, width = panels.d + has_intercept
        super().__init__(np.zeros((width * k, width * k)), spreads, k, has_intercept, floor, origin, run)
        self.set_up(panels, term, held_out, width, max(k * (k - 1) // 2, 1), run)

    cdef set_up(self, Panels panels, term, held_out, Py_ssize_t width, Py_ssize_t pairs, run):
        self.panels, self.loss, self.width, self.pairs = panels, term.loss, width, pairs
        self.targets, self.shares, self.held_shares = as_floats(term.targets), term._shares, held_out
        self.offset = None if term.offset is None else as_floats(term.offset)
        self.offset_size, self.precision = term.offset_size, sum_rounding(panels.n)
        self.is_quadratic, self.outputs = term.is_quadratic, term.n_outputs
        cdef Py_ssize_t i
        for i in range(HEIGHT):
            self.ones[i] = 1
        self.estimate_work()
        self.hessian_cost = (self.gram_work + self.size ** 3 / 3.0 / panels.count) / self.work
        self.parts = panels.parts_for(self.work, run.n_threads)
        self.sums = part_buffers(self.parts, GRADIENT + self.size + pairs * width * width)
        self.buffers = part_buffers(self.parts, panels.buffer_size() + 2 * self.outputs * HEIGHT)

    cdef void estimate_work(self) noexcept:
        """That of a panel, and what a Hessian adds to it."""
        self.work = HEIGHT * (self.outputs * LOSS_COST + ENTRY_COST * self.width * sqrt(self.k))
        self.gram_work = HEIGHT * self.pairs * self.width * (self.width + 12) / 2

    cdef double evaluate(
        self, const double* x, double* gradient, Curvature wanted, double damping
    ) except? -1 nogil:
        cdef Py_ssize_t part, used = GRADIENT + self.size + (wanted != NONE) * self.pairs * self.width ** 2
        cdef double* sums = &self.sums[0, 0]
        self.x, self.wanted = x, wanted
        for part in range(self.parts):
            memset(&self.sums[part, 0], 0, used * sizeof(double))
        self.panels.sweep(
            add_panels, <void*>self, self.work + (wanted == WHOLE) * self.gram_work, self.parts, self.clock
        )
        for part in range(1, self.parts):
            axpy(1, &self.sums[part, 0], sums, used)
        self.complete(sums + GRADIENT)
        memcpy(gradient, sums + GRADIENT, self.size * sizeof(double))
        if wanted != NONE:
            self.assemble(sums + GRADIENT + self.size, damping)
        # A softmax is good to the last digit of 1, however small its loss.
        self.steepness = sqrt(sums[SQUARES]) + (self.outputs > 1)
        self.noise = self.precision * self.steepness
        self.rounding = self.precision * sums[SIZE] + TERM_ROUNDING * self.steepness * (
            self.terms(x) + self.offset_size + (self.outputs > 1)
        )
        self.passes += wanted != INTERCEPTS
        return sums[VALUE]

    cdef int complete(self, double* sums) except -1 nogil:
        """Do what the panels have left undone of the gradient, and of the Hessian's blocks after it."""
        return 0

    cdef double held_out(self, const double* x) noexcept nogil:
        return NAN if self.held_shares is None else self.sums[0, HELD_OUT]

    cdef int add_panel(self, Py_ssize_t index, double* sums, double* buffer) noexcept nogil:
        cdef Py_ssize_t i, c, k = self.outputs, first = index * HEIGHT
        cdef Py_ssize_t count = min(self.panels.n - first, <Py_ssize_t>HEIGHT)
        cdef Panel panel = Panel(&self.ones[0], first, count, self.width - 1)
        if self.wanted != INTERCEPTS:  # while they alone move, the rest of x is zero and X need not be read
            panel = Panel(self.entries(index, buffer), first, count, 0)
        cdef const double* y = &self.targets[first]
        cdef const double* shares = &self.shares[first]
        cdef double* z = buffer + self.panels.buffer_size()
        cdef double* slopes = z + k * HEIGHT
        cdef double values[HEIGHT]
        cdef double weights[HEIGHT]
        self.fill_margins(panel, z)
        if self.offset is not None:
            for c in range(k):
                for i in range(count):
                    z[c * HEIGHT + i] += self.offset[first + i, c]
        if count < HEIGHT:
            memset(slopes, 0, k * HEIGHT * sizeof(double))
            memset(weights, 0, HEIGHT * sizeof(double))
        if k > 1:
            softmax(z, y, count, k, values, slopes)
        elif (
            self.loss.fill_values(z, y, values, count, 1)
            or self.loss.fill_derivatives(z, y, slopes, count, 1)
            or (self.wanted != NONE and self.loss.fill_curvatures(z, y, slopes, weights, count, 1))
        ):
            return -1
        if self.held_shares is not None:
            add_share(values, &self.held_shares[first], count, sums + HELD_OUT)
        take_shares(values, slopes, shares, count, k, sums)
        self.add_gradient(panel, slopes, sums + GRADIENT)
        if self.wanted != NONE:
            self.add_hessian(panel, z, shares, weights, sums + GRADIENT + self.size)
        return 0

    cdef double* entries(self, Py_ssize_t index, double* buffer) noexcept nogil:
        return <double*>self.panels.panel(index, buffer)

    cdef void fill_margins(self, Panel panel, double* z) noexcept nogil:
        cdef Py_ssize_t skipped = panel.skipped
        multiply(panel.entries, self.width - skipped, panel.count, self.x + skipped * self.k, self.k, z)

    cdef void add_gradient(self, Panel panel, const double* slopes, double* out) noexcept nogil:
        cdef Py_ssize_t skipped = panel.skipped
        add_products(panel.entries, self.width - skipped, panel.count, slopes, self.k, out + skipped * self.k)

    cdef void add_hessian(
        self, Panel panel, const double* z, const double* shares, double* weights, double* sums
    ) noexcept nogil:
        """`weights` has the curvatures of a single output. Under a softmax, z has the probabilities."""
        cdef Py_ssize_t a, b, k = self.k, count = panel.count
        sums += panel.skipped * (self.width + 1)
        for a in range(k > 1, k):
            for b in range(max(a, 1)):
                if k > 1:
                    multiply_pair(z + a * HEIGHT, z + b * HEIGHT, count, weights)
                weigh(weights, shares, count)
                add_gram(panel.entries, self.width - panel.skipped, count, weights, sums, self.width)
                sums += self.width * self.width

    cdef void assemble(self, const double* blocks, double damping) noexcept nogil:
        """Under a softmax, classes a and b add p_a p_b times the squared difference of their margins."""
        cdef Py_ssize_t a, b, i, j, k = self.k, width = self.width
        cdef double entry, curvature = 0, squares = 0
        memset(&self.hessian[0, 0], 0, self.size * self.size * sizeof(double))
        for a in range(k > 1, k):
            for b in range(max(a, 1)):
                for i in range(width):
                    for j in range(width):
                        entry = blocks[min(i, j) * width + max(i, j)]
                        self.hessian[i * k + a, j * k + a] += entry
                        if k > 1:
                            self.hessian[i * k + b, j * k + b] += entry
                            self.hessian[i * k + a, j * k + b] = self.hessian[i * k + b, j * k + a] = -entry
                blocks += width * width
        cdef Py_ssize_t first = (self.size - k) * (self.wanted == INTERCEPTS)
        for i in range(first, self.size):
            if self.spreads[i // k] > 0:
                curvature, squares = curvature + self.hessian[i, i] / self.spreads[i // k] ** 2, squares + 1
        curvature = 0 if self.is_quadratic else curvature / squares if curvature > 0 else 1
        for i in range(first, self.size):
            self.hessian[i, i] += damping * curvature * self.spreads[i // k] ** 2


cdef class EntryFit(RowFit):
    """A softmax in some entries of x. Each has a column of the panels, of which none may be kept.

    Class c has those from `starts[c]` to `starts[c + 1]`. A point lists them all, as if for one output.
    """

    cdef const Py_ssize_t[::1] starts

    def __init__(self, Panels panels, term, starts, spreads, floor, origin, run):
        Fit.__init__(self, np.zeros((panels.d, panels.d)), spreads, 1, False, floor, origin, run)
        self.starts = starts
        self.set_up(panels, term, None, panels.d, 1, run)

    cdef void fill_margins(self, Panel panel, double* z) noexcept nogil:
        cdef Py_ssize_t c, first, width
        for c in range(self.outputs):
            first, width = self.starts[c], self.starts[c + 1] - self.starts[c]
            multiply(panel.entries + first * HEIGHT, width, panel.count, self.x + first, 1, z + c * HEIGHT)

    cdef void add_gradient(self, Panel panel, const double* slopes, double* out) noexcept nogil:
        cdef Py_ssize_t c, first, width
        for c in range(self.outputs):
            first, width = self.starts[c], self.starts[c + 1] - self.starts[c]
            add_products(
                panel.entries + first * HEIGHT, width, panel.count, slopes + c * HEIGHT, 1, out + first
            )

    cdef void add_hessian(
        self, Panel panel, const double* z, const double* shares, double* weights, double* sums
    ) noexcept nogil:
        """A row's is diag(p) - ppᵀ. For the second term, each column is multiplied by its class's p."""
        cdef Py_ssize_t c, i, j, first, width, count = panel.count
        cdef double* own
        for c in range(self.outputs):
            first, width = self.starts[c], self.starts[c + 1] - self.starts[c]
            own = panel.entries + first * HEIGHT
            memcpy(weights, z + c * HEIGHT, count * sizeof(double))
            weigh(weights, shares, count)
            add_gram(own, width, count, weights, sums + first * (self.size + 1), self.size)
            for j in range(width):
                weigh(own + j * HEIGHT, z + c * HEIGHT, count)
        for i in range(count):
            weights[i] = -shares[i]
        add_gram(panel.entries, self.width, count, weights, sums, self.width)


cdef class SparseFit(RowFit):
    """One output, on the rows of a design as they are stored. Its panels are never filled.

    The sums are centred afterwards, so a column's mean counts toward its rounding.
    """

    cdef object design, run
    cdef Lines rows
    cdef const double[::1] means
    cdef double[::1] curvatures
    cdef double intercept  # that of the columns as they are stored

    def __init__(self, design, Panels panels, term, held_out, spreads, floor, origin, run):
        self.design, self.rows, self.means, self.run = design, design.rows, design.means, run
        self.curvatures = np.empty(panels.n)
        if design.means is not None:
            spreads = spreads + np.append(2 * np.abs(design.means), 0)
        super().__init__(panels, term, held_out, spreads, design.means is not None, floor, origin, run)

    cdef void estimate_work(self) noexcept:
        cdef double length = self.rows.nnz / <double>self.rows.n
        self.work = HEIGHT * (LOSS_COST + SPARSE_COST * length)
        self.gram_work = HEIGHT * PAIR_COST * length * (length + 12) / 2
        self.gram_work += SUM_COST * self.size * self.size / self.panels.count

    cdef double evaluate(
        self, const double* x, double* gradient, Curvature wanted, double damping
    ) except? -1 nogil:
        self.intercept = x[self.rows.d] - dot(&self.means[0], x, self.rows.d) if self.has_intercept else 0
        return RowFit.evaluate(self, x, gradient, wanted, damping)

    cdef double* entries(self, Py_ssize_t index, double* buffer) noexcept nogil:
        return NULL

    cdef void fill_margins(self, Panel panel, double* z) noexcept nogil:
        cdef Py_ssize_t i
        cdef Py_ssize_t listed[HEIGHT + LOOKAHEAD]
        memset(z, 0, HEIGHT * sizeof(double))
        if not panel.skipped:
            list_rows(listed, panel.first, self.rows.n, panel.count)
            self.rows.dots(listed, panel.count, Table(<double*>self.x, 1, 1), z)
        for i in range(panel.count):
            z[i] += self.intercept

    cdef void add_gradient(self, Panel panel, const double* slopes, double* out) noexcept nogil:
        cdef Py_ssize_t listed[HEIGHT + LOOKAHEAD]
        if self.has_intercept:
            add_products(self.ones, 1, panel.count, slopes, 1, out + self.rows.d)
        if not panel.skipped:
            list_rows(listed, panel.first, self.rows.n, panel.count)
            self.rows.add(listed, panel.count, <double*>slopes, Table(out, 1, 1))

    cdef void add_hessian(
        self, Panel panel, const double* z, const double* shares, double* weights, double* sums
    ) noexcept nogil:
        if panel.skipped:
            RowFit.add_hessian(self, panel, z, shares, weights, sums)
        else:
            weigh(weights, shares, panel.count)
            memcpy(&self.curvatures[panel.first], weights, panel.count * sizeof(double))

    cdef int complete(self, double* sums) except -1 nogil:
        if self.has_intercept and self.wanted != INTERCEPTS:
            axpy(-sums[self.rows.d], &self.means[0], sums, self.rows.d)
        if self.wanted == WHOLE:
            self.fill_gram(sums + self.size)
        return 0

    cdef int fill_gram(self, double* out) except -1 with gil:
        cdef const double[:, ::1] block
        run, rows = self.run, np.flatnonzero(np.greater(self.curvatures, 0))
        if len(rows):
            weights = np.take(self.curvatures, rows)
            block = self.design.matrix._gram(rows, weights, self.design.means, run.n_threads, run._check_time)
            memcpy(out, &block[0, 0], self.size * self.size * sizeof(double))
        return 0


cdef int add_panels(void* fit, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t index
    for index in range(start, stop):
        if (<RowFit>fit).add_panel(index, &(<RowFit>fit).sums[part, 0], &(<RowFit>fit).buffers[part, 0]):
            return -1
    return 0


cdef inline double part_of(double share, double value) noexcept nogil:
    """A row with no share may have overflowed."""
    return share * value if share != 0 else 0


cdef vectorised weigh(double* values, const double* shares, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = part_of(shares[i], values[i])


cdef vectorised add_share(
    const double* values, const double* shares, Py_ssize_t count, double* out
) noexcept nogil:
    cdef double kept[HEIGHT]
    cdef Py_ssize_t i
    for i in range(count):
        kept[i] = values[i] if shares[i] != 0 else 0
    out[0] += dot(kept, shares, count)


cdef vectorised take_shares(
    double* values, double* slopes, const double* shares, Py_ssize_t count, Py_ssize_t k, double* sums
) noexcept nogil:
    """Weigh the derivatives, and add up the values, their sizes and the squared derivatives."""
    cdef double other[HEIGHT]
    cdef Py_ssize_t i, c
    for i in range(count):
        values[i] = values[i] if shares[i] != 0 else 0
        other[i] = fabs(values[i])
    sums[VALUE] += dot(values, shares, count)
    sums[SIZE] += dot(other, shares, count)
    for c in range(k):
        for i in range(count):
            other[i] = slopes[c * HEIGHT + i] if shares[i] != 0 else 0
            slopes[c * HEIGHT + i] = other[i] * shares[i]
        sums[SQUARES] += dot(other, slopes + c * HEIGHT, count)


cdef vectorised multiply_pair(const double* a, const double* b, Py_ssize_t count, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = a[i] * b[i]


cdef vectorised softmax(
    double* z, const double* y, Py_ssize_t count, Py_ssize_t k, double* values, double* slopes
) noexcept nogil:
    """The multinomial loss, which leaves its probabilities in z.

    `Multinomial` takes its margins row by row, and so cannot be vectorised over the rows as this is.
    """
    cdef double top[HEIGHT]
    cdef double total[HEIGHT]
    cdef double label, margin
    cdef Py_ssize_t i, c
    for i in range(count):
        top[i], total[i], values[i] = z[i], 0, 0
    for c in range(1, k):
        for i in range(count):
            top[i] = max(top[i], z[c * HEIGHT + i])
    for c in range(k):
        label = c
        for i in range(count):
            margin = z[c * HEIGHT + i] - top[i]
            values[i] -= margin if y[i] == label else 0
            z[c * HEIGHT + i] = vector_exp(margin)
            total[i] += z[c * HEIGHT + i]
    for i in range(count):
        values[i] += vector_log(total[i]) + 0 * total[i]  # the log would hide a NaN
        total[i] = 1 / total[i]
    for c in range(k):
        label = c
        for i in range(count):
            z[c * HEIGHT + i] *= total[i]
            slopes[c * HEIGHT + i] = z[c * HEIGHT + i] - (1.0 if y[i] == label else 0.0)
