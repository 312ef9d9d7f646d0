"""The quadratic model g·Δ + ΔᵀHΔ/2 of the loss, in forms that follow a step one variable at a time.

Variable j k + c is output c of column j. An intercept has been minimised out of H.
"""

from libc.string cimport memset

from compopt._simd cimport prefetch_far, vectorised
from compopt.matrix._selection cimport Column, Selection
from compopt._vectors cimport axpy, centred_dot, dot, gather

import numpy as np

# Rough costs in dense multiply-adds: of a call, and of an entry that is reached through an index.
cdef double CALL = 30, INDIRECT = 4


cdef class QuadraticModel:
    def __init__(self, slopes, diagonal, length, read_cost, add_cost):
        self.origin, self.diagonal, self.size, self.length = slopes, diagonal, len(slopes), length
        self.state, self.scratch = np.zeros(length), np.empty(length)
        self.read_cost, self.add_cost = CALL + read_cost, CALL + add_cost

    def slopes(self, const Py_ssize_t[::1] variables):
        """Some entries of the gradient, after the moves so far."""
        result = np.empty(len(variables))
        cdef double[::1] out = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(out.shape[0]):
                out[i] = self.slope(variables[i])
        return result

    def block(self, const Py_ssize_t[::1] variables):
        """H[variables][:, variables]."""
        cdef Py_ssize_t i, j, count = len(variables)
        result = np.empty((count, count))
        cdef double[:, ::1] out = result
        cdef double one = 1
        with nogil:
            for i in range(count):
                self.product(&variables[i], &one, 1, &variables[0], i + 1, &out[i, 0])
                for j in range(i):
                    out[j, i] = out[i, j]
        return result

    def block_along(self, const Py_ssize_t[::1] variables, const double[::1] amounts, starts):
        """UᵀHU, Uᵀ times the gradient, and a function from t to the state after a step of U t, or to None.

        Column b of U has the `amounts` of the `variables` from `starts[b]` to `starts[b + 1]`.
        """
        cdef const Py_ssize_t[::1] edges = starts
        cdef Py_ssize_t a, b, count = len(edges) - 1
        result = np.empty((count, count))
        cdef double[:, ::1] out = result
        cdef double[::1] bent = np.empty(len(variables))
        with nogil:
            for a in range(count):
                self.product(
                    &variables[edges[a]], &amounts[edges[a]], edges[a + 1] - edges[a], &variables[0],
                    edges[a + 1], &bent[0]
                )
                for b in range(a + 1):
                    out[a, b] = out[b, a] = dot(&bent[edges[b]], &amounts[edges[b]], edges[b + 1] - edges[b])
        return result, np.add.reduceat(self.slopes(variables) * amounts, starts[:count]), lambda _: None

    def cost_along(self, double size, double count, double blas_cost):
        """The work of `block_along`, for `size` variables in `count` columns."""
        return size * (count * self.read_cost / 2 + self.add_cost)

    cdef void add(self, double* state, Py_ssize_t v, double amount) noexcept nogil:
        pass

    cdef double read(self, const double* state, Py_ssize_t v) noexcept nogil:
        return 0

    cdef double slope(self, Py_ssize_t v) noexcept nogil:
        self.work += self.read_cost
        # A constant column's slope is all rounding.
        return self.origin[v] + self.read(&self.state[0], v) if self.diagonal[v] > 0 else 0

    cdef void move(self, Py_ssize_t v, double amount) noexcept nogil:
        self.work += self.add_cost
        self.add(&self.state[0], v, amount)

    cdef void block_slopes(self, Py_ssize_t first, Py_ssize_t count, double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = self.slope(first + i)

    cdef void block_move(self, Py_ssize_t first, Py_ssize_t count, const double* amounts) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            if amounts[i] != 0:
                self.move(first + i, amounts[i])

    cdef void product(
        self, const Py_ssize_t* members, const double* amounts, Py_ssize_t count, const Py_ssize_t* others,
        Py_ssize_t n_others, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        memset(&self.scratch[0], 0, self.length * sizeof(double))
        for i in range(count):
            if amounts[i] != 0:
                self.add(&self.scratch[0], members[i], amounts[i])
        for i in range(n_others):
            out[i] = self.read(&self.scratch[0], others[i])
        self.work += self.length + count * self.add_cost + n_others * self.read_cost

    cdef double bend(self, const double* step, const double* after) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.length):
            self.scratch[i] = 0.5 * (self.state[i] + after[i])
        for i in range(self.size):
            if step[i] != 0:
                total += step[i] * self.read(&self.scratch[0], i)
                self.work += self.read_cost
        return total


cdef class Gram(QuadraticModel):
    """One output, and H in the corner of a matrix. The state is HΔ."""

    cdef const double[:, ::1] matrix

    def __init__(self, slopes, diagonal, matrix):
        super().__init__(slopes, diagonal, len(slopes), 0, len(slopes))
        self.matrix, self.is_formed = matrix, True

    cdef void add(self, double* state, Py_ssize_t v, double amount) noexcept nogil:
        add_plain(amount, &self.matrix[v, 0], state, self.size)

    cdef double read(self, const double* state, Py_ssize_t v) noexcept nogil:
        return state[v]

    cdef void product(
        self, const Py_ssize_t* members, const double* amounts, Py_ssize_t count, const Py_ssize_t* others,
        Py_ssize_t n_others, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef const double* row
        memset(out, 0, n_others * sizeof(double))
        for i in range(count):
            if amounts[i] != 0:
                row = &self.matrix[members[i], 0]
                for j in range(n_others):
                    out[j] += amounts[i] * row[others[j]]
                self.work += INDIRECT * n_others


cdef class Residual(QuadraticModel):
    """H = Aᵀ diag(weights) A for each of k outputs, where A has its `means` taken off.

    For each output the state is the weights times the change in the margins, and then one more number. Sparse
    columns are not centred, and that number is the sum of the others, by which to correct them.
    """

    cdef Selection columns
    cdef const double[::1] weights, means
    cdef double total
    cdef Py_ssize_t k, n

    def __init__(self, slopes, diagonal, Selection columns, weights, total, means):
        self.columns, self.weights, self.total, self.means = columns, weights, total, means
        self.n, self.k = columns.n, len(slopes) // columns.count
        cost = column_cost(columns)
        super().__init__(slopes, diagonal, self.k * (self.n + 1), cost, cost)

    def block_along(self, const Py_ssize_t[::1] variables, const double[::1] amounts, starts):
        cdef const Py_ssize_t[::1] edges = starts
        cdef Py_ssize_t b, i
        states = np.zeros((len(edges) - 1, self.length))
        cdef double[:, ::1] out = states
        with nogil:
            for b in range(out.shape[0]):
                for i in range(edges[b], edges[b + 1]):
                    self.add(&out[b, 0], variables[i], amounts[i])
        sums, weights = states[:, self.n :: self.n + 1].copy(), np.append(self.weights, 0)
        scales, now = np.tile(np.where(weights > 0, weights, np.inf) ** -0.5, self.k), np.array(self.state)
        states *= scales
        # The rest follows from these states, with no more reading of the columns.
        result, slopes = states @ states.T, states @ (now * scales)
        slopes += np.add.reduceat(np.take(self.origin, variables) * amounts, starts[:len(states)])
        if self.columns.sparse:
            result -= sums @ sums.T / self.total
            slopes -= sums @ now[self.n :: self.n + 1] / self.total

        def state_after(step):
            change = step @ states * np.tile(np.sqrt(weights), self.k)
            change[self.n :: self.n + 1] = step @ sums
            return now + change

        return result, slopes, state_after

    def cost_along(self, double size, double count, double blas_cost):
        return size * self.add_cost + count * self.length * (INDIRECT + blas_cost * count / 2)

    cdef void add(self, double* state, Py_ssize_t v, double amount) noexcept nogil:
        cdef Py_ssize_t i, row, j = v if self.k == 1 else v // self.k
        cdef Column column = self.columns.column(j)
        cdef const double* weights = &self.weights[0]
        state += (v - j * self.k) * (self.n + 1)
        if not self.columns.sparse:
            add_weighted(amount, column.values, self.means[j], weights, state, self.n)
            return
        for i in range(column.count):
            row = column.rows[i]
            state[row] += amount * column.values[i] * weights[row]
        state[self.n] += amount * self.means[j] * self.total

    cdef double read(self, const double* state, Py_ssize_t v) noexcept nogil:
        cdef Py_ssize_t j = v if self.k == 1 else v // self.k
        cdef Column column = self.columns.column(j)
        cdef double result
        state += (v - j * self.k) * (self.n + 1)
        if self.columns.sparse:
            return gather(column.values, column.rows, state, column.count) - self.means[j] * state[self.n]
        read_centred(column.values, self.means[j], state, self.n, &result)
        return result

    cdef void block_slopes(self, Py_ssize_t first, Py_ssize_t count, double* out) noexcept nogil:
        if self.k == 1 or self.columns.sparse:
            QuadraticModel.block_slopes(self, first, count, out)
            return
        cdef Py_ssize_t i, j
        for j in range(first // self.k, (first + count) // self.k):
            read_outputs(
                self.columns.column(j).values, self.means[j], &self.state[0], self.n, self.k,
                out + j * self.k - first
            )
        for i in range(count):
            out[i] = out[i] + self.origin[first + i] if self.diagonal[first + i] > 0 else 0
        self.work += count * self.read_cost

    cdef void block_move(self, Py_ssize_t first, Py_ssize_t count, const double* amounts) noexcept nogil:
        if self.columns.sparse:
            QuadraticModel.block_move(self, first, count, amounts)
            return
        cdef Py_ssize_t j
        cdef const double* a
        cdef const double* ahead
        for j in range(first // self.k, (first + count) // self.k):
            a = self.columns.column(j).values
            if self.k > 1:
                add_outputs(
                    amounts + j * self.k - first, a, self.means[j], &self.weights[0], &self.state[0], self.n,
                    self.k
                )
                continue
            ahead = self.columns.table[min(self.upcoming + j - first, self.size - 1)].values
            add_fetching(
                amounts[j - first], a, self.means[j], &self.weights[0], &self.state[0], self.n,
                a if ahead == NULL else ahead
            )
        self.work += count * self.add_cost

    cdef double bend(self, const double* step, const double* after) noexcept nogil:
        cdef Py_ssize_t _output, n = self.n
        cdef const double* before = &self.state[0]
        cdef double part, total = 0
        for _output in range(self.k):
            change_in_squares(before, after, &self.weights[0], &self.scratch[0], n, &part)
            total += part - (after[n] - before[n]) * (after[n] + before[n]) / self.total
            before, after = before + n + 1, after + n + 1
        self.work += INDIRECT * self.length
        return 0.5 * total


cdef class Softmax(QuadraticModel):
    """Row i has the Hessian diag(own_i) - shared_i p_iᵀ in its k margins. These arrays are k × n.

    The state is the change u in the margins, each row's p·u, and the change in the intercepts. The last is
    `shifts[v]` for each unit of variable v, whose slope it changes by `couplings[v]`.
    """

    cdef Selection columns
    cdef const double[:, ::1] p, own, shared, couplings, shifts
    cdef Py_ssize_t k, n

    def __init__(self, slopes, diagonal, Selection columns, p, own, shared, couplings, shifts):
        self.columns, self.p, self.own, self.shared = columns, p, own, shared
        self.couplings, self.shifts, self.n, self.k = couplings, shifts, columns.n, len(p)
        cost = 2 * column_cost(columns) + self.k
        super().__init__(slopes, diagonal, (self.k + 1) * self.n + self.k, cost, cost)

    cdef void add(self, double* state, Py_ssize_t v, double amount) noexcept nogil:
        cdef Py_ssize_t i, row, n = self.n, c = v % self.k
        cdef Column column = self.columns.column(v // self.k)
        cdef double* margins = state + c * n
        cdef double* averages = state + self.k * n
        cdef const double* p = &self.p[c, 0]
        if self.columns.sparse:
            for i in range(column.count):
                row = column.rows[i]
                margins[row] += amount * column.values[i]
                averages[row] += amount * column.values[i] * p[row]
        else:
            add_plain(amount, column.values, margins, n)
            add_weighted(amount, column.values, 0, p, averages, n)
        if self.shifts.shape[1]:
            axpy(amount, &self.shifts[v, 0], averages + n, self.k)

    cdef double read(self, const double* state, Py_ssize_t v) noexcept nogil:
        cdef Py_ssize_t i, row, n = self.n, c = v % self.k
        cdef Column column = self.columns.column(v // self.k)
        cdef const double* margins = state + c * n
        cdef const double* averages = state + self.k * n
        cdef const double* own = &self.own[c, 0]
        cdef const double* shared = &self.shared[c, 0]
        cdef double total = 0
        if self.columns.sparse:
            for i in range(column.count):
                row = column.rows[i]
                total += column.values[i] * (own[row] * margins[row] - shared[row] * averages[row])
        else:
            read_difference(column.values, own, margins, shared, averages, n, &total)
        return total + dot(&self.couplings[v, 0], averages + n, self.k) if self.shifts.shape[1] else total


cpdef double column_cost(Selection columns):
    """The mean cost of a loop over one column."""
    return (INDIRECT if columns.sparse else 1) * columns.entries / max(columns.count, 1)


cdef vectorised add_plain(double amount, const double* a, double* out, Py_ssize_t n) noexcept nogil:
    axpy(amount, a, out, n)


cdef vectorised add_weighted(
    double amount, const double* a, double mean, const double* weights, double* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] += amount * (a[i] - mean) * weights[i]


cdef vectorised add_fetching(
    double amount, const double* a, double mean, const double* weights, double* out, Py_ssize_t n,
    const double* ahead
) noexcept nogil:
    """`add_weighted` for a column that is still in cache, so that memory is free to fetch another."""
    cdef double sums[8]
    cdef Py_ssize_t i = 0, lane
    while i + 8 <= n:
        prefetch_far(ahead + i)
        for lane in range(8):
            sums[lane] = out[i + lane] + amount * (a[i + lane] - mean) * weights[i + lane]
        for lane in range(8):
            out[i + lane] = sums[lane]
        i += 8
    for i in range(i, n):
        out[i] += amount * (a[i] - mean) * weights[i]


cdef vectorised read_centred(
    const double* a, double mean, const double* state, Py_ssize_t n, double* out
) noexcept nogil:
    out[0] = centred_dot(a, mean, state, n)


cdef enum:
    CHUNK = 512  # numbers on the stack


cdef vectorised read_outputs(
    const double* a, double mean, const double* state, Py_ssize_t n, Py_ssize_t k, double* out
) noexcept nogil:
    """`read_centred` for each output, with the column centred only once."""
    cdef double centred[CHUNK]
    cdef Py_ssize_t chunk, start, size, i, c
    for c in range(k):
        out[c] = 0
    for chunk in range((n + CHUNK - 1) // CHUNK):
        start = chunk * CHUNK
        size = min(<Py_ssize_t>CHUNK, n - start)
        for i in range(size):
            centred[i] = a[start + i] - mean
        for c in range(k):
            out[c] += dot(centred, state + c * (n + 1) + start, size)


cdef vectorised add_outputs(
    const double* amounts, const double* a, double mean, const double* weights, double* state, Py_ssize_t n,
    Py_ssize_t k
) noexcept nogil:
    """`add_weighted` for each output, with the column centred and weighted only once."""
    cdef double scaled[CHUNK]
    cdef Py_ssize_t chunk, start, size, i, c
    for chunk in range((n + CHUNK - 1) // CHUNK):
        start = chunk * CHUNK
        size = min(<Py_ssize_t>CHUNK, n - start)
        for i in range(size):
            scaled[i] = (a[start + i] - mean) * weights[start + i]
        for c in range(k):
            axpy(amounts[c], scaled, state + c * (n + 1) + start, size)


cdef vectorised read_difference(
    const double* a, const double* own, const double* margins, const double* shared, const double* averages,
    Py_ssize_t n, double* out
) noexcept nogil:
    cdef double residuals[CHUNK]
    cdef Py_ssize_t chunk, start, i, size
    for chunk in range((n + CHUNK - 1) // CHUNK):
        start = chunk * CHUNK
        size = min(<Py_ssize_t>CHUNK, n - start)
        for i in range(size):
            residuals[i] = own[start + i] * margins[start + i] - shared[start + i] * averages[start + i]
        out[0] += dot(a + start, residuals, size)


cdef vectorised change_in_squares(
    const double* before, const double* after, const double* weights, double* work, Py_ssize_t n, double* out
) noexcept nogil:
    """Σ (after² - before²) / weights."""
    cdef Py_ssize_t i
    for i in range(n):
        work[i] = (after[i] - before[i]) / (weights[i] if weights[i] > 0 else 1)
    out[0] = dot(work, after, n) + dot(work, before, n)
