"""Sweeps of dual coordinate ascent over the rows, which keep the primal point in step."""

from libc.math cimport fabs
from libc.stdint cimport uint64_t

from compopt.simd cimport vectorised
from compopt_solvers._ascent.steps cimport Outcome, Row, Step
from compopt_solvers._descent.vectors cimport soft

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

ctypedef fused real:
    float
    double

cdef enum:
    LANES = 16  # partial sums
    LINE = 64  # bytes of a cache line
    # How many rows ahead a row's record and its entries are fetched, and the most bytes of the latter.
    RECORD_AHEAD = 8
    ENTRIES_AHEAD = 2
    FETCHED = 1024


cdef struct Feature:
    double sum, l1, inverse_l2, lower, upper


cdef class Sweeps:
    """`table` has a `Row` for each row and one more, which only marks the end of the entries.

    With v = -Σ share s a over the rows, x is the minimiser of R(x) - v·x. If `features` is None, R is a ridge
    of strength 1 / `inverse_l2`. Otherwise it has a `Feature` for each entry of x, which holds v.
    The intercept is the coefficient of a column of ones, under a ridge of strength 1 / `mobility`.
    """

    cdef const float[::1] singles
    cdef const double[::1] doubles
    cdef const int[::1] indices
    cdef double[:, ::1] table, features
    cdef double[::1] x
    cdef double inverse_l2
    cdef bint is_single, is_sparse, is_ridge
    cdef Step step
    #: The imbalance is Σ share s, the derivative in the intercept.
    cdef public double intercept, mobility, imbalance
    #: Sums over the rows visited, of share times: the gap, the margin's squared change, and 1 if s moved.
    cdef public double gap, motion, moved
    #: Likewise of |s|, and of |s| times the slack, which is what the gap gains as s is scaled off its bounds.
    cdef public double mass, friction

    def __init__(self, values, indices, table, step, x, inverse_l2, features):
        self.is_single, self.is_sparse = values.dtype == np.float32, indices is not None
        self.is_ridge = features is None
        if self.is_single:
            self.singles = values
        else:
            self.doubles = values
        self.indices, self.table, self.step = indices, table, step
        self.x, self.inverse_l2, self.features = x, inverse_l2, features

    def measure(self, Py_ssize_t first, Py_ssize_t last):
        """Set the stiffness of these rows, apart from the intercept's part."""
        with nogil:
            if self.is_single:
                measure(self, &self.singles[0], first, last)
            else:
                measure(self, &self.doubles[0], first, last)

    def visit(self, Py_ssize_t[::1] order, Py_ssize_t first, Py_ssize_t last, Py_ssize_t kept, double slack):
        """Step in the rows `order[first:last]`.

        Those with no more than `slack` are moved down to `order[kept:]`. Returns where they end.
        """
        with nogil:
            if self.is_single:
                kept = visit(self, &self.singles[0], order, first, last, kept, slack)
            else:
                kept = visit(self, &self.doubles[0], order, first, last, kept, slack)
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


cdef void measure(Sweeps self, const real* values, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    cdef Row* rows = <Row*>&self.table[0, 0]
    cdef Feature* features = NULL if self.is_ridge else <Feature*>&self.features[0, 0]
    cdef Py_ssize_t i, at, start, end
    cdef double total
    for i in range(first, last):
        start, end, total = <Py_ssize_t>rows[i].start, <Py_ssize_t>rows[i + 1].start, 0
        if self.is_ridge:
            dense_dot(values + start, values + start, end - start, &total)
            total *= self.inverse_l2
        else:
            for at in range(start, end):
                total += (
                    <double>values[at] * values[at]
                    * features[self.indices[at] if self.is_sparse else at - start].inverse_l2
                )
        rows[i].stiffness = rows[i].share * total


cdef Py_ssize_t visit(
    Sweeps self, const real* values, Py_ssize_t[::1] order, Py_ssize_t first, Py_ssize_t last,
    Py_ssize_t kept, double slack
) noexcept nogil:
    cdef Row* rows = <Row*>&self.table[0, 0]
    cdef Row* row
    cdef double* x = &self.x[0]
    cdef const int* indices = &self.indices[0] if self.is_sparse else NULL
    cdef Py_ssize_t position, start, count
    cdef double margin, old, change
    cdef Outcome outcome
    for position in range(first, last):
        if position + RECORD_AHEAD < last:
            row = rows + order[position + RECORD_AHEAD]
            fetch_early(row)
            fetch_early(&row[1].start)
            row = rows + order[position + ENTRIES_AHEAD]
            start, count = <Py_ssize_t>row.start, <Py_ssize_t>(row[1].start - row.start)
            fetch(values + start, count * sizeof(real))
            if indices:
                fetch(indices + start, count * sizeof(int))
        row = rows + order[position]
        start, count = <Py_ssize_t>row.start, <Py_ssize_t>(row[1].start - row.start)
        if indices:
            margin = sparse_dot(values + start, indices + start, x, count)
        else:
            dense_dot(values + start, x, count, &margin)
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
        if not self.is_ridge:
            add_through_prox(
                -change, values + start, indices + start if indices else NULL, count,
                <Feature*>&self.features[0, 0], x
            )
        elif indices:
            sparse_add(-change * self.inverse_l2, values + start, indices + start, x, count)
        else:
            dense_add(-change * self.inverse_l2, values + start, x, count)
    return kept


cdef inline void fetch(const void* address, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t line
    for line in range((min(size, <Py_ssize_t>FETCHED) + LINE - 1) // LINE):
        fetch_early(<const char*>address + line * LINE)


cdef inline double sparse_dot(const real* a, const int* at, const double* x, Py_ssize_t n) noexcept nogil:
    cdef double one = 0, two = 0, three = 0, four = 0
    while n >= 4:
        one, two = one + a[0] * x[at[0]], two + a[1] * x[at[1]]
        three, four = three + a[2] * x[at[2]], four + a[3] * x[at[3]]
        a, at, n = a + 4, at + 4, n - 4
    while n:
        n -= 1
        one += a[n] * x[at[n]]
    return (one + two) + (three + four)


cdef inline void sparse_add(
    double amount, const real* a, const int* at, double* x, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[at[i]] += amount * a[i]


ctypedef fused other:
    float
    double


cdef vectorised dense_dot(const real* a, const other* x, Py_ssize_t n, double* out) noexcept nogil:
    cdef double sums[LANES]
    cdef Py_ssize_t block, i
    cdef double total = 0
    for i in range(LANES):
        sums[i] = 0
    for block in range(n // LANES):
        for i in range(LANES):
            sums[i] += <double>a[block * LANES + i] * x[block * LANES + i]
    for i in range(LANES // 4):
        total += (sums[i] + sums[i + LANES // 2]) + (sums[i + LANES // 4] + sums[i + 3 * LANES // 4])
    for i in range(n - n % LANES, n):
        total += <double>a[i] * x[i]
    out[0] = total


cdef vectorised dense_add(double amount, const real* a, double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] += amount * a[i]


cdef inline void add_through_prox(
    double amount, const real* a, const int* at, Py_ssize_t n, Feature* features, double* x
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef Feature* feature
    for i in range(n):
        j = at[i] if at else i
        feature = features + j
        feature.sum += amount * a[i]
        x[j] = min(max(soft(feature.sum, feature.l1) * feature.inverse_l2, feature.lower), feature.upper)
