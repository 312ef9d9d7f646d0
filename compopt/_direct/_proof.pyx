"""The first-order gap under an elastic net, from values and gradients of f alone.

A tangent of f bounds P* only if it is level in every entry that R leaves free, such as the intercept. So
tangents are also taken at a few anchors, whose slopes in those entries point every way. f lies above any
average of its tangents, and a little of these levels the one at x. That they point every way also proves
that a minimiser exists.
"""

from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dgetrf, dgetri, dpotrf, dtrtri

from compopt._direct._fits cimport NONE
from compopt._vectors cimport axpy, dot
from compopt.prox._net cimport entry_conjugate, entry_pull, entry_value, scale_within

import numpy as np

# The first anchors raise the model of f by this share of what f has left. Each new try is so much nearer.
cdef double RISE = 0.25, NEARER = 0.1
cdef Py_ssize_t TRIES = 3
# Free columns that keep less than this share of their curvature to themselves are too nearly collinear.
# Least squares is held to the second, since it is expected to have the digits of a QR factorisation.
cdef double LEAST_PIVOT = 1e-7, LEAST_QUADRATIC_PIVOT = 1e-3
# No anchor's share of a level average may be less than this times another's, or rounding could decide it.
cdef double LEAST_BALANCE = 1e-4


cdef class NetGap(TangentGap):
    def __init__(self, Fit fit, const double[:, ::1] form):
        self.fit, self.l1, self.l2, self.lower, self.upper = fit, form[0], form[1], form[2], form[3]
        cdef Py_ssize_t v, count = 0
        self.free = np.empty(fit.size + 1, dtype=np.intp)
        for v in range(fit.size):
            self.free[count] = v
            count += not (self.l1[v] or self.l2[v]) and self.upper[v] == -self.lower[v] == INFINITY
        self.n_free, self.pivots = count, np.empty(count + 1, dtype=np.intc)
        cdef double[:, ::1] work = np.empty((count + 5, fit.size + 1))
        self.pull, self.balance, self.shares, self.probe = work[0], work[1], work[2], work[3]
        self.anchors, self.system = work[4:], np.empty((2 * count + 1, count + 1))

    cdef double value_at(self, const double* x) noexcept nogil:
        cdef Py_ssize_t v
        cdef double total = 0
        for v in range(self.fit.size):
            total += entry_value(x[v], self.l1[v], self.l2[v])
        return self.strength * total

    cdef double conjugate(self, double scale) except? -1 nogil:
        cdef Py_ssize_t v
        cdef double l1, total = 0
        for v in range(self.fit.size):
            l1 = self.strength * self.l1[v]
            if not fabs(scale * self.pull[v]) <= l1:  # zero is within the bounds
                total += entry_conjugate(
                    scale * self.pull[v], l1, self.strength * self.l2[v], self.lower[v], self.upper[v]
                )
                if not isfinite(total):
                    break
        return total

    cdef double dual_scale(self) except? -1 nogil:
        cdef Py_ssize_t v
        cdef double pull, largest = 0
        for v in range(self.fit.size):
            pull = entry_pull(self.pull[v], self.lower[v], self.upper[v])
            if pull > largest * self.l1[v] and not self.l2[v]:
                largest = pull / self.l1[v]
        return scale_within(largest / self.strength)

    cdef double gap(
        self, const double* x, double value, const double* gradient, double noise, bint is_proof
    ) except? -1 nogil:
        cdef Py_ssize_t v, j, k = self.fit.k
        cdef double charge = 0, above = value - self.fit.floor
        self.slack = noise
        memcpy(&self.pull[0], gradient, self.fit.size * sizeof(double))
        if is_proof and self.n_free:
            if not self.is_anchored:
                return INFINITY
            charge = self.mix(x, value, gradient) + self.conditioning * noise
        for v in range(self.n_free):
            self.pull[self.free[v]] = 0
        self.penalty, self.along = self.value_at(x), dot(&self.pull[0], x, self.fit.size)
        for j in range(self.fit.size // k):  # each slope is taken to be as steep as rounding allows
            for v in range(j * k, j * k + k):
                self.pull[v] = -self.pull[v] + noise * self.fit.spreads[j] * (1 if self.pull[v] < 0 else -1)
        for v in range(self.n_free):
            self.pull[self.free[v]] = 0
        cdef double gap = self.least(max(above, 0.0), False) + charge
        return max(gap, 0.0) if isfinite(gap) else INFINITY

    cdef double mix(self, const double* x, double value, const double* gradient) noexcept nogil:
        """Set `pull` to the slope of a level average of tangents, and return how far it is below f at x."""
        cdef Py_ssize_t i, count = self.n_free, size = self.fit.size
        cdef double lift = 0, total = 1, below = 0
        self.level(gradient, &self.shares[0])
        for i in range(count):
            lift = max(lift, -self.shares[i] / self.balance[i])
        for i in range(count + 1):
            self.shares[i] += lift * self.balance[i]
            axpy(self.shares[i], &self.anchors[i, 0], &self.pull[0], size)
            below += self.shares[i] * (value - self.anchors[i, size] - dot(&self.anchors[i, 0], x, size))
            total += self.shares[i]
        for i in range(size):
            self.pull[i] /= total
        self.slack += (total - 1) * self.steepness
        return fabs(below) / total

    cdef void level(self, const double* slope, double* shares) noexcept nogil:
        """The multiples of the anchors but the last, of either sign, that cancel a slope's free entries."""
        cdef Py_ssize_t i, j
        for i in range(self.n_free + 1):
            shares[i] = 0
        for j in range(self.n_free):
            axpy(-slope[self.free[j]], &self.system[j, 0], shares, self.n_free)

    cdef int anchor(self, const double* x, double value) except -1 nogil:
        # The anchors lie along directions that the Hessian takes to be of one length, and at right angles.
        cdef int i, j, failed, count = self.n_free, stride = count + 1
        cdef double* directions = &self.system[count, 0]
        cdef double curvature, length = sqrt(2 * RISE * (value - self.fit.floor))
        cdef double least = LEAST_QUADRATIC_PIVOT if self.fit.is_quadratic else LEAST_PIVOT
        self.is_anchored, self.conditioning = False, 0
        for i in range(count):
            for j in range(count):
                directions[i * stride + j] = self.fit.hessian[self.free[i], self.free[j]] if j <= i else 0
        dpotrf(b"U", &count, directions, &stride, &failed)
        for i in range(count):
            curvature = self.fit.hessian[self.free[i], self.free[i]]
            if failed or not directions[i * stride + i] ** 2 > least * curvature:
                return False
            self.conditioning += self.fit.spreads[self.free[i] // self.fit.k] / directions[i * stride + i]
        dtrtri(b"U", b"N", &count, directions, &stride, &failed)
        for j in range(count):  # the last goes against all the others
            directions[count * stride + j] = 0
            for i in range(count):
                directions[count * stride + j] -= directions[i * stride + j] / sqrt(count)
        self.conditioning *= length  # what a unit of noise in the free slopes would cost to level
        for i in range(TRIES):
            self.is_anchored = self.is_anchored or self.try_anchors(x, length * NEARER ** i)
        return self.is_anchored

    cdef int try_anchors(self, const double* x, double length) except -1 nogil:
        cdef int i, j, failed, count = self.n_free, stride = count + 1
        cdef Py_ssize_t size = self.fit.size
        cdef double* slope
        cdef double least = 1, most = 1
        for i in range(count + 1):
            memcpy(&self.probe[0], x, size * sizeof(double))
            for j in range(count):
                self.probe[self.free[j]] += length * self.system[count + i, j]
            slope = &self.anchors[i, 0]
            slope[size] = self.fit.evaluate(&self.probe[0], slope, NONE, 0)
            slope[size] -= dot(slope, &self.probe[0], size) + self.fit.rounding
            if not isfinite(slope[size]):
                return False
            self.steepness = max(self.steepness * (i > 0), self.fit.steepness)
            for j in range(count if i < count else 0):
                self.system[i, j] = slope[self.free[j]]
        dgetrf(&count, &count, &self.system[0, 0], &stride, &self.pivots[0], &failed)
        if failed:
            return False
        dgetri(&count, &self.system[0, 0], &stride, &self.pivots[0], &self.shares[0], &count, &failed)
        self.level(slope, &self.balance[0])  # the shares in which the anchors' free slopes sum to zero
        self.balance[count] = 1
        for i in range(count):
            if not isfinite(self.balance[i]):
                return False
            least, most = min(least, self.balance[i]), max(most, self.balance[i])
        return least > LEAST_BALANCE * most
