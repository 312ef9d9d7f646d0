"""f under a data term that couples its rows, such as Cox's, through the term's own methods."""

from libc.math cimport fabs, sqrt

from compopt._direct._fits cimport NONE, Curvature, Fit
from compopt._vectors cimport dot
from compopt.matrix._selection cimport Selection

import numpy as np

from compopt._direct._fits import sum_rounding
from compopt._memory import as_floats
from compopt.newton._hessians import hessian_in
from compopt.problem._rounding import MARGIN_ROUNDING
from compopt.run import OutOfTime

# In multiply-adds of the Gram kernel: a call of the term, each row in that, an entry in the two products of a
# pass, and an entry that a Hessian's root transforms.
cdef double CALL_COST = 3e5, ROW_COST = 600, ENTRY_COST = 5, ROOT_COST = 100
cdef double TERM_ROUNDING = MARGIN_ROUNDING


cdef class TermFit(Fit):
    """A term of one output and a finite `least_value`, in some dense columns with these root mean squares."""

    cdef Selection columns
    cdef object term, offset, run
    # The term's own rounding is taken to be no less than at the origin, in these sizes of its parts.
    cdef double precision, offset_size, first_steepness, work

    def __init__(self, Selection columns, term, spreads, run):
        cdef double n = columns.n, size = columns.count
        self.columns, self.term, self.run, self.precision = columns, term, run, sum_rounding(columns.n)
        self.offset = np.zeros((columns.n, 1)) if term.offset is None else term.offset
        self.offset_size = np.abs(self.offset).max()
        origin, slopes = self.at(self.offset.copy())
        super().__init__(np.zeros((columns.count,) * 2), spreads, 1, False, term.least_value, origin, run)
        self.first_steepness = sqrt(n) * np.linalg.norm(slopes)
        self.work = CALL_COST + n * (ROW_COST + ENTRY_COST * size)
        self.hessian_cost = (3 * CALL_COST + n * size * (ROOT_COST + size / 2) + size ** 3 / 3) / self.work

    cdef tuple at(self, margins):
        value, slopes = self.term.evaluate(margins)
        if np.shape(slopes) != margins.shape:
            raise ValueError(f"a data term's derivatives must have the shape of its margins, {margins.shape}")
        return value, as_floats(slopes)

    cdef double evaluate(
        self, const double* x, double* gradient, Curvature wanted, double damping
    ) except? -1 with gil:
        cdef Py_ssize_t n = self.columns.n
        cdef double value, intercept = 0
        cdef double[:, ::1] z = (margins := np.empty((n, 1)))
        cdef const double[:, ::1] slopes
        with nogil:
            self.columns.product(x, &intercept, 1, &z[0, 0])
        margins += self.offset
        value, slopes = self.at(margins)
        with nogil:
            self.columns.transposed_product(&slopes[0, 0], 1, gradient)
        self.steepness = sqrt(n * dot(&slopes[0, 0], &slopes[0, 0], n)) + self.first_steepness
        self.noise = self.precision * self.steepness
        self.rounding = self.precision * (fabs(value) + fabs(self.origin))
        self.rounding += TERM_ROUNDING * self.steepness * (self.terms(x) + self.offset_size)
        if wanted != NONE and np.isfinite(value):
            self.fill_hessian(margins, damping)
        self.passes += 1
        self.clock.spend(self.work)
        return value

    cdef fill_hessian(self, margins, double damping):
        found, shares = self.term.hessian(margins), self.term._shares
        hessian = hessian_in(self.columns, False, found, shares, 1, damping, np.inf, self.run)
        hessian.reduce(np.zeros((self.size, 1)), np.zeros(1))
        hessian.gram = self.hessian.base
        hessian.grow_gram(self.size, self.run)
        if hessian.gram_sizes[1:] != [self.size]:
            raise OutOfTime
