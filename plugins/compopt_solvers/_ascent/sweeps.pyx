"""Sweeps of dual coordinate ascent over the rows, which keep the primal point in step."""

from libc.math cimport fabs
from libc.stdint cimport uint64_t

from compopt.matrix.lines cimport LOOKAHEAD, Lines, Table
from compopt_solvers._ascent.steps cimport StepResult, Row, DualStep

import numpy as np

cdef extern from *:
    """
    #if defined(__GNUC__)
      #define fetch_early(address) __builtin_prefetch(address)
    #else
      #define fetch_early(address) ((void)0)
    #endif
    """
    void fetch_early(const void* address) noexcept nogil

# The row numbers that must follow the last of an order. A row's record is fetched as many rows ahead.
PADDING = LOOKAHEAD


cdef struct Feature:
    double sum, l1, inverse_l2, lower, upper


cdef class DualSweeps:
    """`table` has a `Row` for each row.

    With v = -Σ share s a over the rows, x is the minimiser of R(x) - v·x. If `features` is None, R is a ridge
    of strength 1 / `inverse_l2`. Otherwise it has a `Feature` for each entry of x, which holds v.
    The intercept is the coefficient of a column of ones, under a ridge of strength 1 / `mobility`.
    """

    cdef Lines lines
    cdef double[::1] values
    cdef Py_ssize_t[::1] places
    cdef double[:, ::1] table, features
    cdef double[::1] x
    cdef double inverse_l2
    cdef bint is_ridge
    cdef DualStep step
    #: The imbalance is Σ share s, the derivative in the intercept.
    cdef public double intercept, mobility, imbalance
    #: Sums over the rows visited, of share times: the gap, the margin's squared change, and 1 if s moved.
    cdef public double gap, motion, moved
    #: Likewise of |s|, and of |s| times the slack, which is what the gap gains as s is scaled off its bounds.
    cdef public double mass, friction

    def __init__(self, Lines lines, table, step, x, inverse_l2, features):
        self.lines, self.table, self.step, self.is_ridge = lines, table, step, features is None
        self.x, self.inverse_l2, self.features = x, inverse_l2, features
        self.values, self.places = np.empty(lines.longest + 1), np.empty(lines.longest + 1, dtype=np.intp)

    def measure(
        self, const Py_ssize_t[::1] order, Py_ssize_t first, Py_ssize_t last, const double[::1] factors
    ):
        """Set the stiffness of these rows, Σ_j factors_j a_ij² times their share. None stands for ones."""
        cdef double[::1] norms = np.empty(last - first)
        cdef Table form = Table(NULL, 0, 0) if factors is None else Table(<double*>&factors[0], 1, 1)
        cdef Row* rows = <Row*>&self.table[0, 0]
        cdef Py_ssize_t i
        with nogil:
            self.lines.norms(&order[first], last - first, form, &norms[0])
            for i in range(first, last):
                rows[order[i]].stiffness = rows[order[i]].share * norms[i - first]

    def visit(self, Py_ssize_t[::1] order, Py_ssize_t first, Py_ssize_t last, Py_ssize_t kept, double slack):
        """Step in the rows `order[first:last]`.

        Those with no more than `slack` are moved down to `order[kept:]`. Returns where they end. `PADDING`
        more rows must follow, which are only prefetched.
        """
        if not 0 <= kept <= first <= last <= order.shape[0] - LOOKAHEAD:
            raise IndexError(f"{order.shape[0]} rows do not hold {first} to {last} and the padding")
        with nogil:
            kept = visit(self, &order[0], first, last, kept, slack)
        self.step.check()
        return kept


def shuffle(Py_ssize_t[::1] order, uint64_t seed):
    """Fisher and Yates's shuffle of under 2³² numbers, by the high bits of Knuth's MMIX generator."""
    cdef Py_ssize_t i, j
    with nogil:
        for i in range(order.shape[0] - 1, 0, -1):
            seed = seed * 6364136223846793005ULL + 1442695040888963407ULL
            j = ((seed >> 32) * <uint64_t>(i + 1)) >> 32
            order[i], order[j] = order[j], order[i]


cdef Py_ssize_t visit(
    DualSweeps self, Py_ssize_t* order, Py_ssize_t first, Py_ssize_t last, Py_ssize_t kept, double slack
) noexcept nogil:
    cdef Row* rows = <Row*>&self.table[0, 0]
    cdef Row* row
    cdef Table x = Table(&self.x[0], 1, 1)
    cdef Py_ssize_t position
    cdef double margin, old, change
    cdef StepResult outcome
    for position in range(first, last):
        fetch_early(rows + order[position + LOOKAHEAD])
        row = rows + order[position]
        self.lines.dots(order + position, 1, x, &margin)
        old = row.dual
        outcome = self.step.take(row, margin + self.intercept + row.offset)
        order[kept] = order[position]
        kept += not outcome.slack > slack
        self.mass += row.share * fabs(old)
        self.friction += row.share * fabs(old) * outcome.slack
        if row.dual == old:
            continue
        change = row.share * (row.dual - old)
        self.gap += row.share * outcome.gap
        self.motion += row.share * (row.stiffness * (row.dual - old)) ** 2
        self.moved += row.share
        self.imbalance += change
        self.intercept -= self.mobility * change
        if self.is_ridge:
            change *= -self.inverse_l2
            self.lines.add(order + position, 1, &change, x)
        else:
            add_through_prox(self, order[position], -change)
    return kept


cdef inline void add_through_prox(DualSweeps self, Py_ssize_t line, double amount) noexcept nogil:
    cdef Feature* feature
    cdef Py_ssize_t i
    cdef double excess
    for i in range(self.lines.copy(line, &self.places[0], &self.values[0])):
        feature = <Feature*>&self.features[self.places[i], 0]
        feature.sum += amount * self.values[i]
        excess = feature.sum - min(max(feature.sum, -feature.l1), feature.l1)
        self.x[self.places[i]] = min(max(excess * feature.inverse_l2, feature.lower), feature.upper)
