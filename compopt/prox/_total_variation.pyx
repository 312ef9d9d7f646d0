"""Total variation by the taut string, in linear time.

With weights w = 1 / steps, the running sum of w x is the shortest string that stays within `strength` of
the running sum of w z, and x is its slope. From the last point known to be on the string, the apex, one
chain of segments hugs the ceiling of that tube and one hugs the floor. When they cross, the apex moves on.

The weights may differ by any factor, so sums are only ever added, never subtracted, and every decision
compares the levels of two neighbouring runs.
"""

from compopt.prox._norm cimport Norm
from compopt.prox._vectors cimport fill, smallest, spoil_unless_finite

import numpy as np

from compopt.errors import check_number
from compopt.prox._norm import as_matrix

cdef double BALANCED = 1e-14  # a sum within this share of its terms is zero, but for rounding


cdef struct Sum:
    double weight  # Σ w
    double mass  # Σ w z


cdef struct Segment:
    Sum sum
    double level
    Py_ssize_t end


cdef struct Chain:
    Segment* first
    Segment* stop
    # The sum of all that follows the first segment, as a queue of two stacks: `suffixes[i]` covers the
    # entries from i to `middle`, and `recent` those from `middle` to `seen`.
    Sum* suffixes
    Sum recent
    Py_ssize_t middle, seen


cdef struct String:
    const Sum* entries
    double* out
    Py_ssize_t stride
    Py_ssize_t apex
    double offset  # of the apex from the centre of the tube


cdef inline Sum add(Sum a, Sum b) noexcept nogil:
    return Sum(a.weight + b.weight, a.mass + b.mass)


cdef inline Chain empty_chain(double* work, Py_ssize_t d) noexcept nogil:
    """A chain that lives in 6d + 2 doubles."""
    cdef Chain chain
    chain.first = chain.stop = <Segment*>work
    chain.suffixes = <Sum*>(work + 4 * d)
    chain.middle = chain.seen = 0
    chain.recent = Sum(0, 0)
    return chain


cdef inline Sum after_first(Chain* chain, const Sum* entries, Py_ssize_t end) noexcept nogil:
    """The entries from the end of the first segment to `end`. Both only grow, so this is amortised O(1)."""
    cdef Py_ssize_t i, start = chain.first.end
    if start > chain.middle:
        chain.middle = chain.seen = end
        chain.recent = Sum(0, 0)
        chain.suffixes[end] = Sum(0, 0)
        for i in range(end - 1, start - 1, -1):
            chain.suffixes[i] = add(entries[i], chain.suffixes[i + 1])
    for i in range(chain.seen, end):
        chain.recent = add(chain.recent, entries[i])
    chain.seen = end
    return add(chain.suffixes[start], chain.recent)


cdef inline void settle_first(String* string, Chain* chain) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(string.apex, chain.first.end):
        string.out[i * string.stride] = chain.first.level
    string.apex = chain.first.end
    chain.first += 1


cdef inline void extend(
    String* string, Chain* chain, Chain* other, double side, double wall, double offset, Py_ssize_t end
) noexcept nogil:
    """Lead the ceiling (side 1) or the floor (side -1), which lies at `wall`, to `offset` at `end`."""
    cdef Sum rest, run = string.entries[end - 1]
    cdef double level, rest_level
    while chain.stop != chain.first:
        level = (run.mass + (offset - wall)) / run.weight
        if side * level > side * (chain.stop - 1).level:
            break
        chain.stop -= 1
        run = add(run, chain.stop.sum)
    else:
        level = (run.mass + (offset - string.offset)) / run.weight
        while other.first != other.stop and other.first.end < end:
            rest = after_first(other, string.entries, end)
            rest_level = (rest.mass + (offset + wall)) / rest.weight
            if side * rest_level >= side * other.first.level:
                break
            settle_first(string, other)
            string.offset, run, level = -wall, rest, rest_level
    chain.stop.sum, chain.stop.level, chain.stop.end = run, level, end
    chain.stop += 1


cdef void denoise(
    double* z, Py_ssize_t d, Py_ssize_t k, const double* weights, double width, double* work
) noexcept nogil:
    """Smooth every column of z, in 14d + 4 doubles of `work`."""
    cdef Sum* entries = <Sum*>work
    cdef Chain ceiling, floor
    cdef String string
    cdef Py_ssize_t i, c
    if width == 0 or spoil_unless_finite(z, d * k):
        return
    width = min(width, 1e307)
    for c in range(k):
        for i in range(d):
            entries[i] = Sum(weights[i], weights[i] * z[i * k + c])
        string = String(entries, z + c, k, 0, 0)
        ceiling, floor = empty_chain(work + 2 * d, d), empty_chain(work + 8 * d + 2, d)
        for i in range(1, d):
            extend(&string, &ceiling, &floor, 1, width, width, i)
            extend(&string, &floor, &ceiling, -1, -width, -width, i)
        extend(&string, &ceiling, &floor, 1, width, 0, d)
        while ceiling.first != ceiling.stop:
            settle_first(&string, &ceiling)


cdef class TotalVariation(Norm):
    """TotalVariation(strength)\n--\n
    strength Σ_j |x[j + 1] - x[j]|, down each column of a d × k point.

    It leaves the mean of x free, so its conjugate is finite only where each column sums to zero.

    Parameters
    ----------
    strength : float
        The larger it is, the fewer jumps the solution has.
    """

    cdef readonly double strength

    scalable = True

    def __init__(self, strength):
        self.strength = check_number("strength", strength)

    def __call__(self, x):
        with np.errstate(over="ignore", invalid="ignore"):
            return self.strength * float(np.abs(np.diff(as_matrix(self, x), axis=0)).sum())

    def _dual_norm(self, v):
        sums = np.abs(np.cumsum(v, axis=0))
        if (sums[len(v) - 1] > BALANCED * np.abs(v).sum(axis=0)).any():
            return np.inf
        return sums[:len(v) - 1].max(initial=0) / np.float64(self.strength)

    def work_size(self, d, k):
        return 15 * d + 4

    def scaled(self, factor):
        factor = check_number("factor", factor)
        return TotalVariation(factor * self.strength) if self._is_as_stated else None

    def __repr__(self):
        return f"{type(self).__name__}(strength={self.strength!r})"

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        fill(work, d, 1)
        denoise(z, d, k, work, step * self.strength, work + d)
        return 0

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        cdef Py_ssize_t j
        cdef double least = smallest(steps, d)
        for j in range(d):
            work[j] = least / steps[j]
        denoise(z, d, k, work, least * self.strength, work + d)
        return 0
