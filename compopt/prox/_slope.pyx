from libc.math cimport copysign, fabs

from compopt.prox._norm cimport Norm
from compopt.prox._vectors cimport spoil_unless_finite

import copy
import copyreg
import math
import reprlib

import numpy as np

from compopt._memory import aligned
from compopt.errors import check_number
from compopt.prox._norm import as_matrix

# The features of a pool leave zero together. So slight a bonus for the harder pulled lets a working set take
# only some of them, and is too small to count as leaving zero.
cdef double TIE_BREAK = 1e-12


cdef struct Entry:
    double value
    Py_ssize_t index


cdef Py_ssize_t drop_zeros(
    double* z, Entry* entries, Py_ssize_t size, const double* strengths, double step
) noexcept nogil:
    """Zero the entries below the weakest strength still in play, which saves sorting them. Count the rest."""
    cdef Py_ssize_t i, before, kept = size
    cdef double threshold
    cdef Entry entry
    for i in range(size):
        entries[i] = Entry(fabs(z[i]), i)
    while kept:
        before, threshold, kept = kept, step * strengths[kept - 1], 0
        for i in range(before):
            entry = entries[kept] = entries[i]
            z[entry.index] *= entry.value > threshold
            z[entry.index] += 0.0  # no negative zeros
            kept += entry.value > threshold
        if 8 * kept > 7 * before:
            break
    return kept


cdef Entry* sort_descending(Entry* entries, Entry* spare, Py_ssize_t size) noexcept nogil:
    """A merge sort whose comparisons do not branch. Returns whichever buffer holds the result."""
    cdef Py_ssize_t i, left, middle, right, end, width = 1
    cdef bint from_right
    while width < size:
        i = 0
        while i < size:
            left, middle, end = i, min(i + width, size), min(i + 2 * width, size)
            right = middle
            while left < middle and right < end:
                from_right = entries[right].value > entries[left].value
                spare[i] = entries[left + from_right * (right - left)]
                i, left, right = i + 1, left + 1 - from_right, right + from_right
            left = left if left < middle else right
            while i < end:
                spare[i] = entries[left]
                i, left = i + 1, left + 1
        entries, spare, width = spare, entries, 2 * width
    return entries


cdef inline double mean(Entry pool, Py_ssize_t end) noexcept nogil:
    return pool.value / (end - pool.index)


cdef magnitudes(x):
    return np.flip(np.sort(np.abs(x), axis=None))


cdef pooled_ratios(const double[::1] pulls, const double[::1] strengths):
    """For positive pulls in falling order, the multiple of the strengths below which each leaves zero.

    They are the ratios of pull to strength, with neighbours pooled until the ratios fall.
    """
    cdef Py_ssize_t i, count = 0, size = len(pulls)
    cdef double[::1] pull = np.empty(size), strength = np.empty(size)
    cdef Py_ssize_t[::1] length = np.empty(size, dtype=np.intp)
    for i in range(size):
        pull[count], strength[count], length[count] = pulls[i], strengths[i], 1
        # A strength of zero has an infinite ratio, and so joins the pool before it.
        while count and pull[count] / strength[count] >= pull[count - 1] / strength[count - 1]:
            count -= 1
            pull[count] += pull[count + 1]
            strength[count] += strength[count + 1]
            length[count] += length[count + 1]
        count += 1
    return np.repeat(np.divide(pull[:count], strength[:count]), length[:count])


cdef class Slope(Norm):
    """Slope(strengths)\n--\n
    The sorted L1 norm Σ_i strengths[i] |x|₍ᵢ₎, where |x|₍₀₎ is the largest magnitude.

    Parameters
    ----------
    strengths : array_like
        They must not increase. There is one for each entry of x, so d k of them for a d × k point.

    Examples
    --------
    >>> Slope([2.0, 1.0])([1.0, -3.0])
    7.0
    """

    cdef const double[::1] sequence

    def __init__(self, strengths):
        sequence = np.asarray(strengths)
        if sequence.dtype.kind not in "iuf":
            raise TypeError(f"strengths must hold real numbers, not {sequence.dtype}")
        if sequence.ndim != 1 or sequence.size == 0:
            raise ValueError(f"strengths must be a non-empty vector, but has shape {sequence.shape}")
        if not 0 <= sequence.min() <= sequence.max() < np.inf:
            raise ValueError("strengths must be finite and non-negative")
        if (np.diff(sequence.astype(np.float64)) > 0).any():
            raise ValueError("strengths must not increase: sort them from the largest to the smallest")
        self.sequence = sequence.astype(np.float64, order="C")

    @property
    def strengths(self):
        view = np.asarray(self.sequence)
        view.flags.writeable = False
        return view

    def __call__(self, x):
        with np.errstate(over="ignore", invalid="ignore"):
            return float((self.strengths * magnitudes(as_matrix(self, x))).sum())

    def check_shape(self, shape):
        if math.prod(shape) != len(self.sequence):
            raise ValueError(
                f"strengths has {len(self.sequence)} numbers, but a point of shape {shape} "
                f"needs {math.prod(shape)}"
            )

    def work_size(self, d, k):
        return 4 * d * k

    def _dual_norm(self, v):
        return np.max(np.cumsum(magnitudes(v)) / np.cumsum(self.strengths))

    def _sorted_form(self):
        return self.strengths if self._is_as_stated else None

    def entry_scores(self, gradient):
        pulls = np.abs(as_matrix(self, gradient))
        if pulls.shape[1] > 1 or not self.sequence[0]:  # `restrict` is not told the width of a matrix
            return None
        order = np.flip(np.argsort(pulls[:, 0]))
        ranked = pulls[order, 0]
        ranked = ranked[:np.count_nonzero(ranked)]
        scores = np.zeros(len(order))
        if len(ranked):
            bonus = 1 + TIE_BREAK * ranked / ranked[0]
            scores[order[:len(ranked)]] = pooled_ratios(ranked, self.sequence) * bonus
        return scores

    def restrict(self, features):
        cdef Slope part = copy.copy(self)
        part.sequence = self.sequence[:len(features)]  # the others are zero, and so rank last
        return part

    def scaled(self, factor):
        factor = check_number("factor", factor)
        return Slope(factor * self.strengths) if self._is_as_stated else None

    def __repr__(self):
        return f"{type(self).__name__}(strengths={reprlib.repr(self.strengths.tolist())})"

    def __reduce__(self):
        return copyreg.__newobj__, (type(self),), (self.strengths, getattr(self, "__dict__", {}))

    def __setstate__(self, state):
        sequence, attributes = state
        self.sequence = aligned(sequence)
        getattr(self, "__dict__", {}).update(attributes)

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        cdef Entry* one = <Entry*>work
        cdef Entry* two = one + d * k
        cdef Entry* order
        cdef Entry* pools  # each holds its sum, and the rank at which it starts
        cdef Py_ssize_t i, start, end, count = 0
        cdef double total
        if step * self.sequence[0] == 0 or spoil_unless_finite(z, d * k):
            return 0
        end = drop_zeros(z, one, d * k, &self.sequence[0], step)
        order = sort_descending(one, two, end)
        pools = two if order == one else one
        # Pool neighbours until the shrunken magnitudes decrease again.
        for i in range(end):
            total, start = order[i].value - step * self.sequence[i], i
            while count and mean(pools[count - 1], start) < total / (i + 1 - start):
                count -= 1
                total, start = total + pools[count].value, pools[count].index
            pools[count] = Entry(total, start)
            count += 1
        while count:
            count -= 1
            start = pools[count].index
            total = max(mean(pools[count], end), 0.0)
            for i in range(start, end):
                z[order[i].index] = copysign(total, z[order[i].index]) + 0.0
            end = start
        return 0
