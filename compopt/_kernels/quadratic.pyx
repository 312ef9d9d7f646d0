"""Minimises a dense quadratic plus an L1 term within bounds.

Coordinate descent finds the face of the solution: which coordinates sit at zero or on a bound. Cholesky then
solves on that face, which coordinate descent alone would take for ever to do if it is ill conditioned.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport pow
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from compopt._simd cimport vectorised
from compopt.prox._elastic_net_lazy cimport clip, soft

import numpy as np

cdef enum:
    MOST_MOVES = 300
    TRIALS = 5  # lengths tried along a path that meets a kink


cdef vectorised add_line(double* out, const double* line, double factor, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        out[j] += factor * line[j]


cdef class Quadratic:
    """A positive definite matrix with bounds. It keeps the factor of the last face that it solved on."""

    cdef const double[:, ::1] matrix
    cdef const double[::1] lower, upper, l1
    cdef double[::1] x, slope, factor
    cdef double[:, ::1] work
    cdef Py_ssize_t[::1] free
    cdef int size, n_free

    def __init__(self, matrix, lower, upper):
        self.matrix, self.lower, self.upper, self.size = matrix, lower, upper, len(matrix)
        self.factor, self.work = np.empty(matrix.size), np.empty((5, self.size))
        self.free, self.n_free = np.zeros(self.size, dtype=np.intp), -1

    def minimise(self, start, slope, l1, expired):
        """The minimiser of slope·δ + δᵀMδ/2 + Σ l1 |x| over x = start + δ, or a descent if time is up."""
        result = np.array(start)
        self.x, self.slope, self.l1 = result, np.array(slope), l1
        cdef double total = 0, gain = 0
        cdef bint on_face = False, changed = True
        cdef int move, _
        # A large factor is dear, and any number of moves gives a descent.
        for move in range(min(max(int(3e10 / float(self.size) ** 3), 15), MOST_MOVES)):
            with nogil:
                if move == 0 or on_face:
                    gain = self.sweep(&changed)
                    if on_face and not (changed and gain > 1e-9 * total):
                        break
                    # Sweeps are cheap beside a factor, so let them settle the face first.
                    for _ in range(10 + self.size // 20):
                        if changed:
                            gain += self.sweep(&changed)
                    total += gain
                total += self.move_on_face(&on_face)
            PyErr_CheckSignals()
            if expired():
                break
        return result

    cdef inline bint is_free(self, Py_ssize_t j) noexcept nogil:
        return (self.x[j] != 0 or self.l1[j] == 0) and self.lower[j] < self.x[j] < self.upper[j]

    cdef inline void place(self, Py_ssize_t j, double value) noexcept nogil:
        if value != self.x[j]:
            add_line(&self.slope[0], &self.matrix[j, 0], value - self.x[j], self.size)
            self.x[j] = value

    cdef double sweep(self, bint* changed) noexcept nogil:
        """Returns roughly the decrease that it made, and says whether the face has changed."""
        cdef Py_ssize_t j
        cdef double old, new, curvature, gain = 0
        cdef bint was_free
        changed[0] = False
        for j in range(self.size):
            old, curvature, was_free = self.x[j], self.matrix[j, j], self.is_free(j)
            new = soft(old - self.slope[j] / curvature, self.l1[j] / curvature)
            new = clip(new, self.lower[j], self.upper[j])
            if new != old:
                self.place(j, new)
                gain += curvature * (new - old) * (new - old) / 2
                changed[0] |= not (was_free and self.is_free(j))
                changed[0] |= self.l1[j] > 0 and (old > 0) != (new > 0)
        return gain

    cdef void factorise(self) noexcept nogil:
        """Factor the present face, with a larger diagonal if rounding has made it indefinite."""
        cdef int i, j, count = 0, failed = 1
        cdef bint same = True
        cdef double lift = 0
        for j in range(self.size):
            if self.is_free(j):
                same &= count < self.n_free and self.free[count] == j
                self.free[count] = j
                count += 1
        same &= count == self.n_free
        self.n_free = count
        while count and not same and failed and lift < 100:
            for i in range(count):
                for j in range(i, count):
                    self.factor[i * count + j] = self.matrix[self.free[i], self.free[j]]
                self.factor[i * count + i] *= 1 + lift
            dpotrf("L", &count, &self.factor[0], &count, &failed)
            lift = max(100 * lift, 1e-12)

    cdef double move_on_face(self, bint* arrived) noexcept nogil:
        """Move toward the minimiser among points of this face, and return the decrease."""
        self.factorise()
        cdef int i, j, count = self.n_free, one = 1, status
        cdef double* pull = &self.work[0, 0]
        cdef double* direction = &self.work[1, 0]
        cdef double* edge = &self.work[2, 0]  # where each coordinate's path meets a kink
        cdef double reach = 1, length, change, best_length = 0, best_change = 0
        arrived[0] = True
        if count == 0:
            return 0
        for i in range(count):
            j = self.free[i]
            pull[i] = self.slope[j] + (self.l1[j] if self.x[j] > 0 else -self.l1[j])
            direction[i] = -pull[i]
        dpotrs("L", &count, &one, &self.factor[0], &count, direction, &count, &status)
        for i in range(count):
            j = self.free[i]
            edge[i] = self.upper[j] if direction[i] > 0 else self.lower[j]
            if self.l1[j] > 0 and (self.x[j] > 0) != (direction[i] > 0):
                edge[i] = max(edge[i], 0.0) if self.x[j] > 0 else min(edge[i], 0.0)
            if direction[i] != 0:
                reach = min(reach, (edge[i] - self.x[j]) / direction[i])
        if reach == 1:
            best_length = 1
            for i in range(count):
                best_change += pull[i] * direction[i] / 2
        else:
            # The path is sure to descend up to its first kink, and often does well beyond.
            arrived[0] = False
            for i in range(TRIALS):
                length = pow(reach, i / (TRIALS - 1.0)) * (1 + 1e-12)
                change = self.change_along(length)
                if change < best_change or (i == TRIALS - 1 and best_length == 0):
                    best_length, best_change = length, change
        for i in range(count):
            self.place(self.free[i], self.along(i, best_length))
        return -best_change

    cdef inline double along(self, Py_ssize_t i, double length) noexcept nogil:
        cdef double direction = self.work[1, i], end = self.x[self.free[i]] + length * direction
        return min(end, self.work[2, i]) if direction > 0 else max(end, self.work[2, i])

    cdef double change_along(self, double length) noexcept nogil:
        cdef Py_ssize_t i
        cdef double change = 0
        self.work[4, :] = 0
        for i in range(self.n_free):
            self.work[3, i] = self.along(i, length) - self.x[self.free[i]]
            add_line(&self.work[4, 0], &self.matrix[self.free[i], 0], self.work[3, i], self.size)
        for i in range(self.n_free):
            change += self.work[3, i] * (self.work[0, i] + self.work[4, self.free[i]] / 2)
        return change

    def solve(self, right):
        """M⁻¹ right, for when there are no kinks."""
        result = np.array(right)
        self.x, self.l1 = np.zeros((2, self.size))
        cdef double[::1] out = result
        cdef int one = 1, status
        with nogil:
            self.factorise()
            dpotrs("L", &self.size, &one, &self.factor[0], &self.size, &out[0], &self.size, &status)
        return result
