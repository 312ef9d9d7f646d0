"""Exact solves on the support, by an active-set method that keeps its Cholesky factor up to date.

A variable is free if it is at no kink of the elastic net and at no bound.
In the free variables, the objective is quadratic.
"""

from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdlib cimport free as release, malloc
from libc.string cimport memcmp, memcpy, memmove, memset
from scipy.linalg.cython_lapack cimport dpotrf

from compopt._simd cimport vectorised
from compopt.newton._entries cimport EntrySweeps, is_free
from compopt._vectors cimport axpy, dot

import numpy as np

# A variable depends on those in the factor if less than this share of its curvature is its own.
DEPENDENT = 1e-12
# A face of up to this many variables is factored in one call, which cannot be interrupted.
cdef Py_ssize_t AT_ONCE = 2500
# A factor that has to grow gets this many more rows than it needs.
cdef Py_ssize_t SPARE_ROWS = 32
cdef double[::1] NO_NUMBERS = np.empty(0)
cdef Py_ssize_t[::1] NO_MEMBERS = np.empty(0, dtype=np.intp)


cdef class Support:
    """The factor L of H + diag(l2) in some variables. Row i is at i (i + 1) / 2. It serves one H.

    If it is `repeatable`, a factor serves only the face that it was made for, so that no result depends on
    the solves before.
    """

    def __init__(self, dependent=DEPENDENT, repeatable=False):
        self.dependent, self.repeatable = dependent, repeatable
        self.packed, self.ridges, self.members, self.free = NO_NUMBERS, NO_NUMBERS, NO_MEMBERS, NO_MEMBERS

    def price(self, EntrySweeps sweeps, double capacity):
        """About the work of `solve`, or inf if the factor could outgrow `capacity` numbers."""
        cdef Py_ssize_t i, v
        cdef double free = 0, kept = 0, rank
        for v in range(sweeps.size):
            free += is_free(sweeps, v)
        for i in range(self.count):
            if self.ridges[i] != sweeps.l2[self.members[i]]:
                self.count = 0
        for i in range(self.count):
            kept += is_free(sweeps, self.members[i])
        if not free or free * free / 2 > capacity:
            return INFINITY
        rank = (free + kept) / 2
        return (
            (free - kept) * (sweeps.model.length + rank * (sweeps.model.read_cost + rank / 2))
            + (self.count - kept + 1) * free * free
            + free * (sweeps.model.read_cost + sweeps.model.add_cost)
        )

    def solve(self, EntrySweeps sweeps, double allowance, double budget):
        """Descend to the minimum of the face, or of a face of it. False if `budget` ran out first.

        Call `price` first. `allowance` does not limit it, since the steps cost little beside the factor.
        """
        cdef bint finished
        with nogil:
            finished = self.run(sweeps, budget)
        return finished

    cdef bint run(self, EntrySweeps sweeps, double budget) except -1 nogil:
        cdef double limit, start = sweeps.model.work
        cdef Py_ssize_t v, i, count = 0
        cdef bint finished
        for v in range(sweeps.size):
            count += is_free(sweeps, v)
        if count >= self.members.shape[0] or sweeps.size >= self.free.shape[0]:
            self.reserve(sweeps.size, count + 1)
        count = 0
        for v in range(sweeps.size):
            self.free[count] = v
            count += is_free(sweeps, v)
        if self.repeatable and not (
            self.is_fresh and count == self.count
            and not memcmp(&self.free[0], &self.members[0], count * sizeof(Py_ssize_t))
        ):
            self.count = self.cursor = 0
        if not self.count and 0 < count <= AT_ONCE and sweeps.model.is_formed:
            self.factorise(sweeps, count)
        memset(&self.is_member[0], 0, sweeps.size)
        memcpy(&sweeps.trial[0], &sweeps.x[0], sweeps.size * sizeof(double))
        for i in range(self.count - 1, -1, -1):
            if is_free(sweeps, self.members[i]):
                self.is_member[self.members[i]] = True
                self.slopes[i] = face_slope(sweeps, self.members[i])
            else:
                self.drop(sweeps, i)
        limit = sweeps.model.work + max(budget, sweeps.model.work - start)  # so that each call gets on
        while self.cursor < sweeps.size and sweeps.model.work < limit:
            v = self.cursor
            self.cursor += 1
            if not self.is_member[v] and is_free(sweeps, v):
                self.admit(sweeps, v)
        finished = self.cursor == sweeps.size and self.descend(sweeps, limit)
        sweeps.recorded = 0
        if not sweeps.accept(False) or finished:
            finished, self.cursor = True, 0
        return finished

    cdef int reserve(self, Py_ssize_t size, Py_ssize_t count) except -1 with gil:
        """Make space for so many variables, and for `count` of them in the factor."""
        cdef double[:, ::1] work
        if size >= len(self.free):
            self.free, self.is_member = np.empty(size + 1, dtype=np.intp), np.empty(size, dtype=np.uint8)
        if count > len(self.members):
            count = min(count + SPARE_ROWS, size + 1)
            packed, self.packed = self.packed.base if len(self.members) else np.empty(0), None
            packed.resize(count * (count + 1) // 2, refcheck=False)  # in place, so it is never held twice
            self.packed = packed
            self.ridges = grown(self.ridges, count, np.float64)
            self.members = grown(self.members, count, np.intp)
            work = np.empty((4, count))
            self.slopes, self.direction, self.sines, self.cosines = work[0], work[1], work[2], work[3]
        return 0

    cdef void factorise(self, EntrySweeps sweeps, int count) noexcept nogil:
        """Take in the free variables through LAPACK, unless some depend on the others."""
        cdef double* matrix = <double*>malloc(<size_t>count * count * sizeof(double))
        cdef double* row
        cdef double curvature, one = 1
        cdef Py_ssize_t i
        cdef int failed
        if matrix == NULL:  # they can still join one at a time
            return
        for i in range(count):
            self.members[i], self.ridges[i], row = self.free[i], sweeps.l2[self.free[i]], matrix + i * count
            sweeps.model.product(&self.free[i], &one, 1, &self.free[0], i + 1, row)
            row[i] += self.ridges[i]
        dpotrf(b"U", &count, matrix, &count, &failed)
        for i in range(count):
            curvature, row = sweeps.model.diagonal[self.free[i]] + self.ridges[i], matrix + i * count
            failed |= not row[i] * row[i] > self.dependent * curvature
            memcpy(&self.packed[i * (i + 1) // 2], row, (i + 1) * sizeof(double))
        release(matrix)
        sweeps.model.work += <double>count * count * count / 30
        self.count, self.is_fresh = 0 if failed else count, not failed

    cdef void admit(self, EntrySweeps sweeps, Py_ssize_t v) noexcept nogil:
        """Add a variable. While it depends on the others, slide along the flat direction to a kink."""
        cdef double one = 1, slope = face_slope(sweeps, v)
        cdef double curvature = sweeps.model.diagonal[v] + sweeps.l2[v]
        cdef double pivot, rate, sign
        cdef double* row
        cdef Py_ssize_t i, count
        while curvature > 0:
            count = self.count
            row = &self.packed[count * (count + 1) // 2]
            sweeps.model.product(&v, &one, 1, &self.members[0], count, row)
            solve_lower(&self.packed[0], row, count)
            sweeps.model.work += count * count / 2
            pivot = curvature - dot(row, row, count)
            self.members[count], self.slopes[count], self.ridges[count] = v, slope, sweeps.l2[v]
            if pivot > self.dependent * curvature:
                row[count] = sqrt(pivot)
                self.count += 1
                return
            memcpy(&self.direction[0], row, count * sizeof(double))
            solve_upper(&self.packed[0], &self.direction[0], count)
            self.direction[count] = -1
            rate = dot(&self.direction[0], &self.slopes[0], count + 1)
            sign = -copysign(1, rate)
            for i in range(count + 1):
                self.direction[i] *= sign
            rate = fabs(rate) / (self.dependent * curvature)  # it descends at least this far
            i = self.first_kink(sweeps, count + 1, &rate)
            if i < 0:
                return
            self.advance(sweeps, count + 1, rate, i)
            if i == count:
                return
            self.drop(sweeps, i)

    cdef bint descend(self, EntrySweeps sweeps, double limit) noexcept nogil:
        """Newton steps, each of which ends at the minimum or drops the variable that is in its way."""
        cdef Py_ssize_t i, blocker
        cdef double length
        while True:
            for i in range(self.count):
                self.direction[i] = -self.slopes[i]
            solve_lower(&self.packed[0], &self.direction[0], self.count)
            solve_upper(&self.packed[0], &self.direction[0], self.count)
            sweeps.model.work += self.count * self.count
            length = 1
            blocker = self.first_kink(sweeps, self.count, &length)
            self.advance(sweeps, self.count, length, blocker)
            if blocker < 0:
                return True
            for i in range(self.count):
                self.slopes[i] *= 1 - length
            self.drop(sweeps, blocker)
            if sweeps.model.work >= limit:
                return False

    cdef Py_ssize_t first_kink(self, EntrySweeps sweeps, Py_ssize_t count, double* length) noexcept nogil:
        """Shorten a step along `direction` to stay on the face. Returns the member that blocks it, or -1."""
        cdef Py_ssize_t i, v, blocker = -1
        cdef double reach
        for i in range(count):
            v = self.members[i]
            if self.direction[i] != 0:
                reach = (edge(sweeps, v, self.direction[i]) - sweeps.trial[v]) / self.direction[i]
                if reach < length[0]:
                    length[0], blocker = reach, i
        return blocker

    cdef void advance(
        self, EntrySweeps sweeps, Py_ssize_t count, double length, Py_ssize_t blocker
    ) noexcept nogil:
        cdef Py_ssize_t i, v
        cdef double end, moved
        for i in range(count):
            v = self.members[i]
            end, moved = edge(sweeps, v, self.direction[i]), sweeps.trial[v] + length * self.direction[i]
            sweeps.trial[v] = end if i == blocker or (moved - end) * self.direction[i] > 0 else moved

    cdef void drop(self, EntrySweeps sweeps, Py_ssize_t position) noexcept nogil:
        """Remove a row, and make the later ones triangular again by Givens rotations."""
        cdef Py_ssize_t i, j, later = self.count - position - 1
        cdef double* row
        cdef double carried, following, length
        for i in range(position + 1, self.count):
            row = &self.packed[i * (i + 1) // 2]
            carried = row[position]
            for j in range(position, i - 1):
                following = row[j + 1]
                row[j] = self.cosines[j] * carried + self.sines[j] * following
                carried = self.cosines[j] * following - self.sines[j] * carried
            length = sqrt(carried * carried + row[i] * row[i])
            self.cosines[i - 1], self.sines[i - 1], row[i - 1] = carried / length, row[i] / length, length
            memmove(row - i, row, i * sizeof(double))
            self.members[i - 1], self.ridges[i - 1] = self.members[i], self.ridges[i]
            self.slopes[i - 1] = self.slopes[i]
        sweeps.model.work += later * (self.count + 2 * later)
        self.count, self.is_fresh = self.count - 1, False


cdef grown(old, Py_ssize_t size, dtype):
    new = np.empty(size, dtype)
    if len(old):
        new[:len(old)] = old
    return new


cdef inline double face_slope(EntrySweeps sweeps, Py_ssize_t v) noexcept nogil:
    return sweeps.model.slope(v) + copysign(sweeps.l1[v], sweeps.x[v]) + sweeps.l2[v] * sweeps.x[v]


cdef inline double edge(EntrySweeps sweeps, Py_ssize_t v, double direction) noexcept nogil:
    """Where a free variable leaves its face, going this way."""
    cdef bint meets_zero = sweeps.l1[v] > 0 and (sweeps.x[v] > 0) != (direction > 0)
    if direction > 0:
        return min(sweeps.upper[v], 0.0) if meets_zero else sweeps.upper[v]
    return max(sweeps.lower[v], 0.0) if meets_zero else sweeps.lower[v]


cdef vectorised solve_lower(const double* packed, double* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        b[i] = (b[i] - dot(packed, b, i)) / packed[i]
        packed += i + 1


cdef vectorised solve_upper(const double* packed, double* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    packed += count * (count + 1) // 2
    for i in range(count - 1, -1, -1):
        packed -= i + 1
        b[i] /= packed[i]
        axpy(-b[i], packed, b, i)
