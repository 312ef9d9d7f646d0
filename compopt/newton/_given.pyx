"""The sweeps and the active set on a matrix that a caller has formed, until the face stops changing."""

from libc.math cimport INFINITY
from libc.string cimport memset

import numpy as np

from compopt.newton._models import Gram
from compopt.newton._support import DEPENDENT

# The faces that are tried: as many as this much work allows, within these bounds.
cdef double FACE_WORK = 3e10, LEAST_FACES = 15, MOST_FACES = 300
# A sweep that leaves the face is rounding if its error is this share of the first.
cdef double SOLVED = 1e-9
# The multiply-adds before the first look at the clock: about a millisecond.
cdef double UNTIMED = 2e6


cdef class GivenMatrix:
    """slopes·δ + δᵀMδ/2 + R(x + δ), for a form as `EntrySweeps` takes. The options are `Support`'s."""

    def __init__(self, matrix, form, run, dependent=DEPENDENT, repeatable=False):
        point, diagonal, slopes = np.zeros(len(matrix)), np.empty(len(matrix)), np.empty(len(matrix))
        self.matrix, self.diagonal, self.slopes, self.run = matrix, diagonal, slopes, run
        self.sweeps = EntrySweeps(point, form)
        self.sweeps.use(Gram(slopes, diagonal, matrix), None)
        self.support = Support(dependent, repeatable)
        self.renew()

    def minimise(self, const double[::1] start, const double[::1] slope, const double[::1] l1):
        """The minimiser under these l1 terms, or a descent if time is up."""
        self.sweeps.x[:], self.slopes[:], self.sweeps.l1[:] = start, slope, l1
        with nogil:
            self.solve()
        return self.sweeps.point.copy()

    cdef void renew(self) noexcept nogil:
        cdef Py_ssize_t v
        for v in range(self.sweeps.size):
            self.diagonal[v] = self.matrix[v, v]
        self.support.count = 0

    cdef int solve(self) except -1 nogil:
        cdef Py_ssize_t face, _sweep, size = self.sweeps.size
        cdef double first = 0, error
        memset(&self.sweeps.model.state[0], 0, size * sizeof(double))
        self.sweeps.model.work = 0
        cdef bint is_warm = self.support.count and not self.support.repeatable
        if is_warm:  # the last face is likely to be this one too
            self.support.run(self.sweeps, INFINITY)
        for face in range(<Py_ssize_t>min(max(FACE_WORK / size / size / size, LEAST_FACES), MOST_FACES)):
            error = self.sweeps.sweep(True)
            if (face or is_warm) and not (self.sweeps.left_face and error > SOLVED * first):
                break
            first = max(first, error)
            if self.support.repeatable or not self.support.count:
                for _sweep in range(10 + size // 20):  # they cost less than a factor, so they find the face
                    if self.sweeps.left_face:
                        self.sweeps.sweep(True)
            self.support.run(self.sweeps, INFINITY)
            if self.sweeps.model.work > UNTIMED:
                with gil:
                    if self.run.expired():
                        break
        return 0
