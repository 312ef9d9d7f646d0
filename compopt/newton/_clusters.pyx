"""Steps under SLOPE: a proximal gradient step splits clusters, and coordinate steps move each as a whole.

A cluster is a set of variables of one magnitude. J. Larsson, Q. Klopfenstein, M. Massias and J. Wallin,
"Coordinate descent for SLOPE", AISTATS 2023.
"""

from libc.math cimport copysign, fabs
from libc.stdlib cimport qsort
from libc.string cimport memmove

from compopt.prox.base cimport Prox
from compopt.newton._sweeps cimport Sweeps
from compopt._vectors cimport dot

import numpy as np

# A proximal step descends while H is below twice its metric. The metric is eased before each step.
cdef double DESCENDS = 1.5, EASED = 0.8
# Rough multiply-adds for each variable that is sorted.
cdef double SORT_COST = 200
cdef enum:
    DOUBLINGS = 100  # a bound that only numbers which are not finite reach


cdef struct Ranked:
    double magnitude
    Py_ssize_t variable


cdef class ClusterSweeps(Sweeps):
    """`prox` is a `Slope` with one strength for each variable."""

    cdef readonly Prox prox
    cdef const double[::1] strengths, sums
    cdef double[::1] slopes, new, amounts, bent, work
    cdef Py_ssize_t[::1] members
    cdef unsigned char[::1] memory
    cdef Ranked* order
    cdef double metric

    def __init__(self, point, prox):
        super().__init__(point)
        self.prox, self.strengths, self.sums = prox, prox.strengths, np.append(0, np.cumsum(prox.strengths))
        self.slopes, self.new, self.amounts, self.bent = np.empty((4, self.size))
        self.work, self.members = np.empty(prox.work_size(self.size, 1)), np.empty(self.size, dtype=np.intp)
        self.memory = np.empty(self.size * sizeof(Ranked), dtype=np.uint8)
        self.order = <Ranked*>&self.memory[0]

    cdef double sweep(self, bint everything) noexcept nogil:
        cdef double norm = 0, largest = self.proximal_step() if everything else 0
        cdef Py_ssize_t v, first, end = 0, count = self.rank(&self.x[0])
        self.model.work += 3 * SORT_COST * count  # and twice more to judge an extrapolation
        while end < count and self.order[end].magnitude > 0:
            first = end
            while first and self.order[first - 1].magnitude == self.order[end].magnitude:
                first -= 1
            while end < count and self.order[end].magnitude == self.order[first].magnitude:
                end += 1
            largest = max(largest, self.cluster_step(first, end, count))
        for v in range(self.size):
            norm += max(fabs(self.x[v]), fabs(self.trial[v]))
        return largest * norm

    cdef double proximal_step(self) noexcept nogil:
        """Returns the largest slope that it removes."""
        cdef Py_ssize_t v, i, count, _doubling
        cdef double length, largest = 0
        for v in range(self.size):
            self.slopes[v] = self.model.slope(v)
            largest = max(largest, self.model.diagonal[v])
        self.metric = EASED * self.metric if self.metric > largest else largest if largest else 1
        for _doubling in range(DOUBLINGS):
            for v in range(self.size):
                self.new[v] = self.x[v] - self.slopes[v] / self.metric
            self.prox.apply(&self.new[0], self.size, 1, 1 / self.metric, &self.work[0])
            self.model.work += SORT_COST * self.size
            count = 0
            for v in range(self.size):
                self.members[count], self.amounts[count] = v, self.new[v] - self.x[v]
                count += self.new[v] != self.x[v]
            length = dot(&self.amounts[0], &self.amounts[0], count)
            if self.curvature(count) <= DESCENDS * self.metric * length:
                break
            self.metric *= 2
        largest = 0
        for i in range(count):
            self.model.move(self.members[i], self.amounts[i])
            self.x[self.members[i]] = self.new[self.members[i]]
            largest = max(largest, fabs(self.amounts[i]))
        return self.metric * largest

    cdef double curvature(self, Py_ssize_t count) noexcept nogil:
        """That of the direction with these `amounts` of these `members`."""
        if count == 1:
            return self.model.diagonal[self.members[0]] * self.amounts[0] ** 2
        self.model.product(&self.members[0], &self.amounts[0], count, &self.members[0], count, &self.bent[0])
        return dot(&self.bent[0], &self.amounts[0], count)

    cdef double cluster_step(self, Py_ssize_t first, Py_ssize_t end, Py_ssize_t count) noexcept nogil:
        """Minimise over the magnitude and sign of the cluster with these ranks, and keep `order` sorted."""
        cdef Py_ssize_t i, v, size = end - first, rank = first
        cdef double old = self.order[first].magnitude, pull = 0, curvature, sign, new, neighbour
        for i in range(size):
            v = self.members[i] = self.order[first + i].variable
            self.amounts[i] = copysign(1, self.x[v])
            pull -= self.amounts[i] * self.model.slope(v)
        curvature = self.curvature(size)
        if not curvature > 0:
            return 0
        pull += curvature * old
        sign, pull = copysign(1, pull), fabs(pull)
        # Each variable that it passes changes the strengths that it bears. It may come to rest on one.
        new = (pull - self.burden(rank, size)) / curvature
        while rank and new > self.order[rank - 1].magnitude:
            rank -= 1
            neighbour = self.order[rank].magnitude
            new = max((pull - self.burden(rank, size)) / curvature, neighbour)
        while first <= rank < count - size and new < self.order[rank + size].magnitude > 0:
            neighbour = self.order[rank + size].magnitude
            rank += 1
            new = min((pull - self.burden(rank, size)) / curvature, neighbour)
        new = max(new, 0.0)
        if rank < first:
            memmove(self.order + rank + size, self.order + rank, (first - rank) * sizeof(Ranked))
        else:
            memmove(self.order + first, self.order + end, (rank - first) * sizeof(Ranked))
        for i in range(size):
            v = self.members[i]
            self.order[rank + i] = Ranked(new, v)
            if sign * new != old:
                self.model.move(v, (sign * new - old) * self.amounts[i])
                self.x[v] = sign * new * self.amounts[i] + 0.0  # no negative zeros
        return curvature * fabs(sign * new - old) / size

    cdef inline double burden(self, Py_ssize_t rank, Py_ssize_t size) noexcept nogil:
        return self.strengths[rank] if size == 1 else self.sums[rank + size] - self.sums[rank]

    cdef Py_ssize_t rank(self, const double* point) noexcept nogil:
        """Put the non-zeros in `order`, from the largest down, and count them."""
        cdef Py_ssize_t v, count = 0
        for v in range(self.size):
            self.order[count] = Ranked(fabs(point[v]), v)
            count += fabs(point[v]) > 0
        qsort(self.order, count, sizeof(Ranked), compare)
        return count

    cdef double penalty_change(self, const double* trial) noexcept nogil:
        cdef Py_ssize_t i
        self.new[:] = 0
        for i in range(self.rank(trial)):
            self.new[i] = self.order[i].magnitude
        for i in range(self.rank(&self.x[0])):
            self.new[i] -= self.order[i].magnitude
        return dot(&self.new[0], &self.strengths[0], self.size)


cdef int compare(const void* left, const void* right) noexcept nogil:
    cdef const Ranked* a = <const Ranked*>left
    cdef const Ranked* b = <const Ranked*>right
    if a.magnitude != b.magnitude:
        return -1 if a.magnitude > b.magnitude else 1
    return -1 if a.variable < b.variable else 1
