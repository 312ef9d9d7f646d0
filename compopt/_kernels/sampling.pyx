"""Draws mini-batches. They depend on the seed alone, not on how many are asked for at a time."""

from libc.stdint cimport uint64_t

from compopt._simd cimport prefetch
from compopt.matrix.lines cimport LOOKAHEAD
from compopt._parallel.team cimport run_parts

import numpy as np

cdef enum:
    AHEAD = 24  # draws whose misses of the cache overlap
    PART_DRAWS = 8192  # the draws that pay for waking a thread
    STRIDE_TRIALS = 200  # enough that the best seldom has a partial quotient above 4

cdef uint64_t STRIDE = 0x9E3779B97F4A7C15ULL  # what each number adds to the generator's state


cdef inline double uniform(uint64_t* state) noexcept nogil:
    """The next number in [0, 1) of the SplitMix64 generator."""
    state[0] += STRIDE
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return <double><long long>((z ^ (z >> 31)) >> 11) * (1.0 / 9007199254740992.0)


cdef struct Slot:
    double keep  # the chance of taking this slot's own row, and not its alias
    Py_ssize_t alias


cdef class RowLaw:
    """Rows in proportion to non-negative `weights`."""

    cdef readonly object weights
    cdef readonly double mean
    cdef double[:, ::1] table
    cdef bint has_table

    def __init__(self, weights):
        self.weights = np.ascontiguousarray(weights, dtype=np.float64)
        self.mean = self.weights.mean()
        if not (0 < self.mean < np.inf and self.weights.min() >= 0):
            raise ValueError("sampling weights must be finite, non-negative and not all 0")

    cdef const Slot* slots(self) except NULL:
        """The alias table, which only independent draws need. It is built once, under the GIL."""
        cdef const double[::1] share = self.weights
        cdef Py_ssize_t n = share.shape[0]
        cdef Py_ssize_t[::1] order
        cdef double[:, ::1] table
        if not self.has_table:
            table, order = np.empty((n, 2)), np.empty(n + 1, dtype=np.intp)
            fill_slots(<Slot*>&table[0, 0], &share[0], 1 / self.mean, n, &order[0])
            self.table, self.has_table = table, True
        return <const Slot*>&self.table[0, 0]


cdef void fill_slots(
    Slot* slots, const double* share, double scale, Py_ssize_t n, Py_ssize_t* order
) noexcept nogil:
    # Vose's method. `order` lists the light rows from its front and the heavy ones from its back.
    cdef Py_ssize_t i, light = 0, heavy = n, donor = 0, taker, done = 0
    cdef bint is_light
    cdef double left
    for i in range(n):
        slots[i] = Slot(share[i] * scale, i)
        is_light = slots[i].keep < 1
        order[light] = order[heavy] = i
        light, heavy = light + is_light, heavy - (not is_light)
    for i in range(heavy + 1, n + 1):
        donor = order[i]
        left = slots[donor].keep
        while left >= 1 and done < light:
            taker = order[done]
            slots[taker].alias = donor
            left -= 1 - slots[taker].keep
            done += 1
        slots[donor].keep = left
        order[light] = donor
        light += left < 1
    # What rounding leaves over keeps its own slot, unless it must never be drawn.
    for i in range(done, light):
        if share[order[i]] == 0:
            slots[order[i]].alias = donor


cdef inline void weigh(
    const double* weights, double mean, const Py_ssize_t* rows, double* importance, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        prefetch(weights + rows[min(i + AHEAD, count - 1)])
        importance[i] = mean / weights[rows[i]]


cdef struct Draws:
    const Slot* slots
    const double* weights
    double mean
    Py_ssize_t n
    uint64_t state
    Py_ssize_t* rows
    double* importance


cdef int draw_weighted(void* job, Py_ssize_t _part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    # A draw takes two numbers, so a part can skip to its own, and the draws do not depend on the parts.
    cdef Draws draws = (<Draws*>job)[0]
    cdef uint64_t state = draws.state + 2 * <uint64_t>start * STRIDE
    cdef Py_ssize_t* rows = draws.rows
    cdef Py_ssize_t i, own, alias
    # Three short loops in place of one, so that their cache misses overlap.
    for i in range(start, stop):
        rows[i] = <Py_ssize_t>(uniform(&state) * draws.n)
        draws.importance[i] = uniform(&state)
    for i in range(start, stop):
        prefetch(draws.slots + rows[min(i + AHEAD, stop - 1)])
        own, alias = rows[i], draws.slots[rows[i]].alias
        rows[i] = alias + (own - alias) * (draws.importance[i] < draws.slots[own].keep)
    weigh(draws.weights, draws.mean, rows + start, draws.importance + start, stop - start)
    return 0


cdef class Sampler:
    """Batches of `size` out of n rows: uniform subsets, or independent draws from a `distribution`."""

    cdef Py_ssize_t n, size
    cdef uint64_t state
    cdef RowLaw distribution
    cdef unsigned char[::1] taken

    def __init__(self, Py_ssize_t n, Py_ssize_t size, uint64_t seed, RowLaw distribution=None):
        if size < 1 or (size > n if distribution is None else len(distribution.weights) != n):
            raise ValueError(f"cannot draw batches of {size} from {n} rows in this way")
        self.n, self.size, self.state, self.distribution = n, size, seed, distribution
        if distribution is None:
            self.taken = np.zeros(n, dtype=np.uint8)

    def draw(self, Py_ssize_t steps, Py_ssize_t n_threads=1):
        """`(rows, importance)` of the next batches, end to end.

        `importance` is 1/(n q_i), which keeps a mean over the batch unbiased, or None if that is 1.
        """
        cdef Py_ssize_t count = steps * self.size
        rows = np.zeros(count + LOOKAHEAD, dtype=np.intp)
        cdef Py_ssize_t[::1] out = rows
        if self.distribution is None:
            with nogil:
                self.draw_subsets(&out[0], steps)
            return rows[:count], None
        importance = np.empty(count + 1)
        cdef double[::1] factors = importance
        cdef const double[::1] weights = self.distribution.weights
        cdef Draws draws = Draws(
            self.distribution.slots(), &weights[0], self.distribution.mean, self.n, self.state, &out[0],
            &factors[0],
        )
        cdef Py_ssize_t parts = max(1, min(n_threads, count // PART_DRAWS))
        with nogil:
            run_parts(draw_weighted, &draws, 0, count, parts, parts)
        self.state += 2 * <uint64_t>count * STRIDE
        return rows[:count], importance[:count]

    cdef void draw_subsets(self, Py_ssize_t* rows, Py_ssize_t steps) noexcept nogil:
        # Floyd's method: exactly `size` draws a subset.
        cdef Py_ssize_t i, top, row, _
        for _ in range(steps):
            for i in range(self.size):
                top = self.n - self.size + i
                row = <Py_ssize_t>(uniform(&self.state) * (top + 1))
                rows[i] = top if self.taken[row] else row
                self.taken[rows[i]] = True
            for i in range(self.size):
                self.taken[rows[i]] = False
            rows += self.size


cdef struct Walk:
    const unsigned int* listed
    uint64_t length, stride, position  # all under 2^32, so that a product of two cannot overflow
    const double* weights
    double mean
    Py_ssize_t* rows
    double* importance


cdef class Stratified:
    """The batches of a whole loop, in which each row comes up as often as its chance says, rounded.

    A systematic sample lists the rows in order, and is read at a constant stride, modulo its length. With a
    stride whose continued fraction has small terms, any run of draws is spread evenly over the list, and the
    repeats of a row are far apart. Taken alone, each draw still follows the distribution.
    """

    cdef Py_ssize_t size
    cdef Walk walk
    cdef RowLaw distribution
    cdef unsigned int[::1] listed

    def __init__(
        self, Py_ssize_t n, Py_ssize_t size, Py_ssize_t steps, uint64_t seed, RowLaw distribution=None
    ):
        is_misfit = distribution is not None and len(distribution.weights) != n
        if size < 1 or steps < 1 or max(n, size * steps) >= 2**32 or is_misfit:
            raise ValueError(f"cannot draw batches of {size} from {n} rows in this way")
        cdef Py_ssize_t count = size * steps
        cdef const double[::1] weights = np.ones(n) if distribution is None else distribution.weights
        cdef double scale = count / (n * (1.0 if distribution is None else distribution.mean))
        self.size, self.distribution, self.listed = size, distribution, np.zeros(count + 1, dtype=np.uintc)
        if distribution is not None:
            self.walk.weights, self.walk.mean = &weights[0], distribution.mean
        with nogil:
            list_systematically(&weights[0], n, scale, uniform(&seed), &self.listed[0], count)
            self.walk.listed, self.walk.length = &self.listed[0], count
            self.walk.stride = even_stride(count, &seed)
            self.walk.position = <uint64_t>(uniform(&seed) * count)

    def draw(self, Py_ssize_t steps, Py_ssize_t n_threads=1):
        """As `Sampler.draw`."""
        cdef Py_ssize_t count = steps * self.size, parts = max(1, min(n_threads, count // PART_DRAWS))
        rows, importance = np.zeros(count + LOOKAHEAD, dtype=np.intp), np.empty(count + 1)
        cdef Py_ssize_t[::1] out = rows
        cdef double[::1] factors = importance
        self.walk.rows, self.walk.importance = &out[0], &factors[0]
        with nogil:
            run_parts(draw_listed, &self.walk, 0, count, parts, parts)
        self.walk.position = place_of(&self.walk, count)
        return rows[:count], None if self.distribution is None else importance[:count]


cdef inline uint64_t place_of(const Walk* walk, uint64_t draw) noexcept nogil:
    return (walk.position + draw % walk.length * walk.stride) % walk.length


cdef int draw_listed(void* job, Py_ssize_t _part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Walk walk = (<Walk*>job)[0]
    cdef uint64_t at = place_of(&walk, start), ahead = place_of(&walk, start + AHEAD)
    cdef Py_ssize_t i
    for i in range(start, stop):
        prefetch(walk.listed + ahead)
        walk.rows[i], at, ahead = walk.listed[at], at + walk.stride, ahead + walk.stride
        at, ahead = at - walk.length * (at >= walk.length), ahead - walk.length * (ahead >= walk.length)
    if walk.weights != NULL:
        weigh(walk.weights, walk.mean, walk.rows + start, walk.importance + start, stop - start)
    return 0


cdef void list_systematically(
    const double* weights, Py_ssize_t n, double scale, double total, unsigned int* listed, Py_ssize_t count
) noexcept nogil:
    """Row i fills the places that its scaled weight covers, in a running sum that starts from `total`."""
    cdef Py_ssize_t i, first = 0
    # Each row marks its first place. One that covers none is overwritten by the next.
    for i in range(n):
        if weights[i] > 0:
            listed[first] = i
            total += scale * weights[i]
            first = min(<Py_ssize_t>total, count)
    for i in range(1, count):
        listed[i] = max(listed[i], listed[i - 1])


cdef Py_ssize_t even_stride(Py_ssize_t length, uint64_t* state) noexcept nogil:
    """Of some random strides prime to `length`, the one whose largest partial quotient is least."""
    cdef Py_ssize_t stride, a, b, largest, best = 1, least = length, _trial
    for _trial in range(STRIDE_TRIALS):
        stride = <Py_ssize_t>(uniform(state) * length)
        a, b, largest = length, stride, 0
        while b and largest < least:
            a, b, largest = b, a % b, max(largest, a // b)
        if a == 1 and largest < least:
            best, least = stride, largest
    return best
