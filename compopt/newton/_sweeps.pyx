"""Sweeps over a quadratic model plus a penalty, with Anderson's extrapolation between them.

D. G. Anderson, "Iterative procedures for nonlinear integral equations", J. ACM 12 (1965).
"""

from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dposv

from compopt._simd cimport vectorised
from compopt._vectors cimport dot

import numpy as np

# A sweep takes in the zero blocks after this many that did not, or within this factor of the target.
cdef Py_ssize_t PARTIAL_SWEEPS = 5
cdef double NEARLY = 3
# Added to the unit diagonal of the moves' overlaps. It bounds the coefficients, which amplify rounding.
cdef double RIDGE = 1e-10


cdef class Sweeps:
    """A subclass is a kind of penalty. It works on `point` in place."""

    def __init__(self, point):
        self.point = self.x = point
        self.size = len(point)
        cdef double[:, ::1] work = np.empty((2 * DEPTH + 2, self.size))
        self.trial, self.step, self.ends, self.moves = work[0], work[1], work[2:2 + DEPTH], work[2 + DEPTH:]

    def use(self, QuadraticModel model, dict cache):
        """Go on with a model about `point`. The cache lasts as long as its Hessian."""
        self.model, self.after, self.recorded, self.error = model, np.empty(model.length), 0, INFINITY
        # A combination of states costs less than a step in each variable, unless the columns are few.
        self.keeps_states = 2 * DEPTH * model.length < self.size * model.add_cost
        if self.keeps_states:
            self.states = np.empty((DEPTH, model.length))

    def run(self, double target, double budget):
        """Sweep until `error` is within the target, and say so, or until about `budget` work is done."""
        cdef double limit = self.model.work + budget
        cdef bint everything, done = False
        with nogil:
            while True:
                everything = not self.recorded or self.partial >= PARTIAL_SWEEPS
                everything = everything or self.error <= NEARLY * target
                self.partial = 0 if everything else self.partial + 1
                memcpy(&self.trial[0], &self.x[0], self.size * sizeof(double))
                self.error = self.sweep(everything)
                self.count += 1
                self.model.work += DEPTH * self.size
                done = everything and not self.error > target
                if done:
                    break
                self.extrapolate()
                if self.model.work >= limit:
                    break
        self.check()
        return done

    def check(self):
        """Raise what went wrong in a third party's prox, if anything did."""

    def attempt(self, const double[::1] point, const double[::1] state=None):
        """Move to a point if it is no worse, and say whether it was. The model's state there may be given."""
        cdef bint moved, has_state = state is not None
        self.trial[:] = point
        if has_state:
            self.after[:] = state
        self.recorded = 0
        with nogil:
            moved = self.accept(has_state)
        return moved

    cdef double sweep(self, bint everything) noexcept nogil:
        return 0

    cdef double penalty_change(self, const double* trial) noexcept nogil:
        return 0

    cdef bint accept(self, bint has_state) noexcept nogil:
        cdef Py_ssize_t v, state_bytes = self.model.length * sizeof(double)
        cdef double change = self.penalty_change(&self.trial[0])
        if not change < INFINITY:
            return False
        if not has_state:
            memcpy(&self.after[0], &self.model.state[0], state_bytes)
        for v in range(self.size):
            self.step[v] = self.trial[v] - self.x[v]
            change += self.step[v] * self.model.origin[v]
            if self.step[v] != 0 and not has_state:
                self.model.add(&self.after[0], v, self.step[v])
                self.model.work += self.model.add_cost
        if not change + self.model.bend(&self.step[0], &self.after[0]) <= 0:
            return False
        memcpy(&self.x[0], &self.trial[0], self.size * sizeof(double))
        memcpy(&self.model.state[0], &self.after[0], state_bytes)
        return True

    cdef void extrapolate(self) noexcept nogil:
        """Record the sweep from `trial` to x. Try the mean of the last ends whose mean move is shortest."""
        cdef Py_ssize_t i, v, slot = self.recorded % DEPTH, length = self.model.length
        cdef int count = min(self.recorded + 1, <Py_ssize_t>DEPTH)
        cdef double shares[DEPTH]
        self.recorded += 1
        for v in range(self.size):
            self.ends[slot, v] = self.x[v]
            self.step[v] = self.x[v] - self.trial[v]
            self.moves[slot, v] = self.step[v] * self.model.diagonal[v]
        if self.keeps_states:
            memcpy(&self.states[slot, 0], &self.model.state[0], length * sizeof(double))
        for i in range(count):
            overlap(&self.moves[i, 0], &self.step[0], self.size, &self.overlaps[slot][i])
            self.overlaps[i][slot] = self.overlaps[slot][i]
        if count < 2 or not least_norm_shares(self.overlaps, count, shares):
            return
        combine(&self.ends[0, 0], shares, count, slot, self.size, &self.trial[0])
        if self.keeps_states:
            combine(&self.states[0, 0], shares, count, slot, length, &self.after[0])
            self.model.work += count * length
        if not self.accept(self.keeps_states) and count == DEPTH:
            self.recorded = 0  # the old sweeps were on another face


cdef bint least_norm_shares(double[DEPTH][DEPTH] overlaps, int count, double* shares) noexcept nogil:
    """The shares that sum to 1 and minimise their quadratic form."""
    cdef double system[DEPTH][DEPTH]
    cdef double scales[DEPTH]
    cdef int i, j, failed, one = 1, stride = DEPTH
    cdef double total = 0
    for i in range(count):
        if not overlaps[i][i] > 0:
            return False
        shares[i] = scales[i] = 1 / sqrt(overlaps[i][i])
        for j in range(i + 1):
            system[i][j] = overlaps[i][j] * scales[i] * scales[j] + RIDGE * (i == j)
    dposv(b"U", &count, &one, &system[0][0], &stride, shares, &stride, &failed)
    for i in range(count):
        shares[i] *= scales[i]
        total += shares[i]
    for i in range(count):
        shares[i] /= total
    return not failed and total > 0


cdef vectorised overlap(const double* a, const double* b, Py_ssize_t n, double* out) noexcept nogil:
    out[0] = dot(a, b, n)


cdef vectorised combine(
    const double* rows, const double* shares, Py_ssize_t count, Py_ssize_t last, Py_ssize_t n, double* out
) noexcept nogil:
    """Summed as differences from the last row, so that an entry which never changed keeps its bits."""
    cdef Py_ssize_t i, v
    cdef double share
    memcpy(out, rows + last * n, n * sizeof(double))
    for i in range(count):
        share = shares[i]
        if i != last:
            for v in range(n):
                out[v] += share * (rows[i * n + v] - rows[last * n + v])
