"""Coordinate steps under an elastic net within bounds."""

from libc.math cimport INFINITY, fabs

from compopt._vectors cimport soft

import numpy as np


cdef class EntrySweeps(Sweeps):
    """`form` has the rows of a `SeparableForm`, with its strengths taken `factor` times.

    Each of the `features`, by default all, has k variables.
    """

    def __init__(self, point, const double[:, ::1] form, const Py_ssize_t[::1] features=None, factor=1.0):
        super().__init__(point)
        cdef double[:, ::1] terms = np.empty((4, self.size))
        cdef Py_ssize_t v, j
        cdef double times = factor
        for v in range(self.size):
            j = v if features is None else features[v // (self.size // features.shape[0])]
            terms[0, v], terms[1, v] = times * form[0, j], times * form[1, j]
            terms[2, v], terms[3, v] = form[2, j], form[3, j]
        self.l1, self.l2, self.lower, self.upper = terms[0], terms[1], terms[2], terms[3]

    cdef double sweep(self, bint everything) noexcept nogil:
        cdef Py_ssize_t v
        cdef double old, new, curvature, violation, largest = 0, norm = 0, strong_gap = 0
        self.left_face = False
        for v in range(self.size):
            old = self.x[v]
            if old == 0 and not everything:
                continue
            curvature = self.model.diagonal[v] + self.l2[v]
            new = soft(self.model.diagonal[v] * old - self.model.slope(v), self.l1[v])
            new = min(max(new / curvature if curvature > 0 else 0, self.lower[v]), self.upper[v])
            norm += max(fabs(old), fabs(new))
            if new != old:
                self.left_face |= not is_free(self, v) or (self.l1[v] > 0 and (old > 0) != (new > 0))
                self.x[v] = new
                self.left_face |= not is_free(self, v)
                self.model.move(v, new - old)
                violation = curvature * fabs(new - old)
                largest = max(largest, violation)
                strong_gap += violation * violation / (2 * self.l2[v]) if self.l2[v] > 0 else INFINITY
        return min(largest * norm, strong_gap)

    cdef double penalty_change(self, const double* trial) noexcept nogil:
        cdef Py_ssize_t v
        cdef double old, new, change = 0
        for v in range(self.size):
            old, new = self.x[v], trial[v]
            if not self.lower[v] <= new <= self.upper[v]:
                return INFINITY
            change += self.l1[v] * (fabs(new) - fabs(old)) + 0.5 * self.l2[v] * (new - old) * (new + old)
        return change
