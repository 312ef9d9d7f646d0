from libc.math cimport INFINITY, fabs, sqrt

from compopt.prox._elastic_net_lazy cimport soft
from compopt.prox._norm cimport Norm
from compopt.prox._vectors cimport l2_norm, max_norm, secular_root

import copy
import copyreg
import reprlib

import numpy as np

from compopt._memory import aligned
from compopt.errors import check_number, check_shape
from compopt.prox._norm import as_matrix
from compopt.prox._partition import flatten_groups, restrict_groups


cdef double group_dual_norm(const double* v, Py_ssize_t size, double l1, double strength) noexcept nogil:
    """The least α with ‖soft(v, α l1)‖ <= α strength. The difference is convex, so Newton climbs to it."""
    cdef Py_ssize_t i, _iteration
    cdef double alpha, excess, total, squares, move, top, length = l2_norm(v, size)
    if not 0 < length < INFINITY:
        return length
    if l1 == 0:
        return length / strength
    top = max_norm(v, size)
    l1, strength, length = l1 / (l1 + strength), strength / (l1 + strength), top / (l1 + strength)
    alpha = 1  # in units of `length`, which is a lower bound
    for _iteration in range(200):
        total = squares = 0
        for i in range(size):
            excess = max(fabs(v[i]) / top - alpha * l1, 0.0)
            total += excess
            squares += excess * excess
        move = (sqrt(squares) - alpha * strength) / (l1 * total / sqrt(squares) + strength)
        if not alpha + move > alpha:
            break
        alpha += move
    return alpha * length


cdef class SparseGroupLasso(Norm):
    """Σ_g l1 ‖x_g‖₁ + strength ‖x_g‖₂, over disjoint groups given as lists of feature indices.

    A group of a d × k point is a set of rows. Features in no group bear neither term.
    """

    cdef readonly double l1, strength
    cdef const Py_ssize_t[::1] members, starts
    cdef Py_ssize_t count, largest, last_feature

    scalable = True

    def __init__(self, l1, strength, groups):
        self.l1, self.strength = check_number("l1", l1), check_number("strength", strength)
        self.set_groups(flatten_groups(groups))

    cdef set_groups(self, flat):
        members, starts = map(aligned, flat)
        self.members, self.starts, self.count = members, starts, len(starts) - 1
        self.largest, self.last_feature = np.diff(starts).max(initial=0), members.max(initial=-1)

    cdef flat_groups(self):
        return np.asarray(self.members), np.asarray(self.starts)

    @property
    def groups(self):
        members = np.asarray(self.members).tolist()
        return [members[self.starts[g]:self.starts[g + 1]] for g in range(self.count)]

    def __call__(self, x):
        cdef const double[:, ::1] rows = self.grouped_rows(x)
        cdef Py_ssize_t g
        cdef double[::1] norms = np.empty(self.count)
        for g in range(self.count):
            norms[g] = l2_norm(&rows[self.starts[g], 0], self.size_of(g) * rows.shape[1])
        return self.strength * float(np.sum(norms)) + (self.l1 and self.l1 * float(np.abs(rows).sum()))

    def check_shape(self, shape):
        if self.last_feature >= check_shape(shape)[0]:
            raise ValueError(
                f"groups holds the index {self.last_feature}, which is out of range for {shape[0]} features"
            )

    def work_size(self, d, k):
        return self.largest * max(k, 2)

    def entry_scores(self, gradient):
        scores = np.full(len(gradient), np.inf)
        if self.l1 or self.strength:
            scores[self.members] = np.repeat(self.dual_norms(gradient), np.diff(self.starts))
        return scores

    def restrict(self, features):
        cdef SparseGroupLasso part = copy.copy(self)
        part.set_groups(restrict_groups(*self.flat_groups(), np.asarray(features, dtype=np.intp)))
        return part

    def _dual_norm(self, v):
        if len(self.members) < len(v) and np.delete(v, self.members, axis=0).any():
            return np.inf
        return np.max(self.dual_norms(v))

    def __repr__(self):
        groups = reprlib.repr(self.groups)
        return f"{type(self).__name__}(l1={self.l1!r}, strength={self.strength!r}, groups={groups})"

    def __reduce__(self):
        state = self.l1, self.strength, self.flat_groups(), getattr(self, "__dict__", {})
        return copyreg.__newobj__, (type(self),), state

    def __setstate__(self, state):
        self.l1, self.strength, flat, attributes = state
        self.set_groups(flat)
        getattr(self, "__dict__", {}).update(attributes)

    cdef grouped_rows(self, x):
        return as_matrix(self, x).take(self.members, axis=0)

    cdef dual_norms(self, v):
        cdef const double[:, ::1] rows = self.grouped_rows(v)
        cdef double[::1] norms = np.empty(self.count)
        cdef Py_ssize_t g, k = rows.shape[1]
        for g in range(self.count):
            norms[g] = group_dual_norm(&rows[self.starts[g], 0], self.size_of(g) * k, self.l1, self.strength)
        return np.asarray(norms)

    cdef inline Py_ssize_t size_of(self, Py_ssize_t g) noexcept nogil:
        return self.starts[g + 1] - self.starts[g]

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        cdef const Py_ssize_t* rows
        cdef Py_ssize_t g
        for g in range(self.count):
            rows = &self.members[self.starts[g]]
            if k == 1:  # a constant, so that the loops over outputs are compiled away
                shrink(z, rows, self.size_of(g), 1, step * self.l1, step * self.strength, work)
            else:
                shrink(z, rows, self.size_of(g), k, step * self.l1, step * self.strength, work)
        return 0

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        cdef const Py_ssize_t* rows
        cdef Py_ssize_t g
        for g in range(self.count):
            rows = &self.members[self.starts[g]]
            if k == 1:
                shrink_scaled(z, rows, self.size_of(g), 1, self.l1, self.strength, steps, work)
            else:
                shrink_scaled(z, rows, self.size_of(g), k, self.l1, self.strength, steps, work)
        return 0


cdef inline void shrink(
    double* z, const Py_ssize_t* rows, Py_ssize_t size, Py_ssize_t k, double l1, double strength, double* work
) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double length, factor
    for i in range(size):
        for c in range(k):
            work[i * k + c] = soft(z[rows[i] * k + c], l1)
    length = l2_norm(work, size * k)
    factor = 0 if length <= strength else 1 - strength / length
    for i in range(size):
        for c in range(k):
            z[rows[i] * k + c] = factor * work[i * k + c] + 0.0  # no negative zeros


cdef inline void shrink_scaled(
    double* z, const Py_ssize_t* rows, Py_ssize_t size, Py_ssize_t k, double l1, double strength,
    const double* steps, double* work
) noexcept nogil:
    """Row j shrinks by r / (r + strength steps[j]), where r is the norm of the result."""
    cdef double* norms = work
    cdef double* thresholds = work + size
    cdef double* row
    cdef Py_ssize_t i, c
    cdef double length, factor
    for i in range(size):
        row = z + rows[i] * k
        for c in range(k):
            row[c] = soft(row[c], steps[rows[i]] * l1)
        norms[i], thresholds[i] = l2_norm(row, k), steps[rows[i]] * strength
    if strength == 0:
        return
    length = secular_root(norms, thresholds, size)
    for i in range(size):
        row = z + rows[i] * k
        factor = 0 if length == 0 else length / (length + thresholds[i])
        for c in range(k):
            row[c] = factor * row[c] + 0.0


cdef class GroupLasso(SparseGroupLasso):
    """strength Σ_g ‖x_g‖₂, over disjoint groups given as lists of feature indices.

    A group of a d × k point is a set of rows. Features in no group are not penalised.
    """

    def __init__(self, strength, groups):
        super().__init__(0.0, strength, groups)

    def __repr__(self):
        return f"{type(self).__name__}(strength={self.strength!r}, groups={reprlib.repr(self.groups)})"
