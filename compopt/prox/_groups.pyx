from libc.math cimport INFINITY, fabs, sqrt

from compopt.prox._elastic_net_lazy cimport clip, soft
from compopt.prox._norm cimport Norm
from compopt.prox._vectors cimport l2_norm, max_norm, secular_root

import copy
import copyreg
import reprlib

import numpy as np

from compopt._members import attribute
from compopt._memory import aligned, read_only
from compopt.errors import check_flag, check_number, check_shape
from compopt.prox._form import BlockForm
from compopt.prox._norm import as_matrix
from compopt.prox._partition import (
    check_weights, flatten_groups, has_names, has_repeats, listed_groups, numbered_groups, restrict_groups
)
from compopt.prox._per_feature import NEEDS_NAMES
from compopt.prox._scores import one_sided_scores


cdef struct Terms:
    double l1, strength, l2, lower  # those of one group, with its weight in `strength`


cdef double group_dual_norm(const double* v, Py_ssize_t size, double l1, double strength) noexcept nogil:
    """The least α with ‖soft(v, α l1)‖ <= α strength. The difference is convex, so Newton climbs to it."""
    cdef Py_ssize_t i, _iteration
    cdef double alpha, excess, total, squares, move, top, length = l2_norm(v, size)
    if not 0 < length < INFINITY:
        return length
    if l1 == 0 or strength == INFINITY:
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
    """SparseGroupLasso(l1, strength, groups, *, weights=None, l2=0.0, nonnegative=False)\n--\n
    Σ_g l1 ‖x_g‖₁ + strength weights_g ‖x_g‖₂ + l2 ‖x_g‖₂²/2.

    A group of a d × k point is a set of rows. Features in no group bear no term and no constraint. Groups may
    overlap. The sum then has no exact prox, and is solved as a `Composed` penalty is.

    Parameters
    ----------
    l1, strength : float
    groups : list of lists of int or str
        The indices of each group's features or, where X is a data frame, their names. A factor's name stands
        for all its levels, and a group may be one name alone.
    weights : array_like or "sqrt_size", optional
        One non-negative number per group, or the square root of its size. They leave `l1` and `l2` alone.
        A weight of inf holds its group at zero.
    l2 : float, default 0.0
    nonnegative : bool, default False
        Whether the features in the groups must be at least zero.

    Examples
    --------
    >>> SparseGroupLasso(1.0, 1.0, [[0, 1], [2]], weights=[2, 0])([3.0, 4.0, 1.0])
    18.0
    """

    cdef readonly double l1, strength, _l2
    cdef readonly bint _nonnegative
    cdef readonly object _weights
    cdef const Py_ssize_t[::1] members, starts
    cdef const double[::1] factors  # the weights, or ones
    cdef Py_ssize_t count, largest, last_feature
    cdef bint in_order  # the members are 0, 1, 2 and so on
    cdef bint overlapping
    cdef object named  # groups that hold names, and their weights. It is of no use until `_for_columns`

    # `strong_convexity` stays 0 under a ridge: x may have more features than the groups name.
    scalable = True

    def __init__(self, l1, strength, groups, *, weights=None, l2=0.0, nonnegative=False):
        self.l1, self.strength = check_number("l1", l1), check_number("strength", strength)
        self._l2, self._nonnegative = check_number("l2", l2), check_flag("nonnegative", nonnegative)
        groups, self.named = listed_groups(groups), None
        members, starts = flatten_groups(np.arange(len(groups))[:, None] if has_names(groups) else groups)
        self.set_groups(members, starts, check_weights(weights, starts))
        if has_names(groups):
            self.named = groups, weights if isinstance(weights, str) else self._weights

    def _for_columns(self, columns):
        """With any names in its groups replaced by their positions among these."""
        if self.named is None:
            return self
        cdef SparseGroupLasso other = copy.copy(self)
        members, starts = flatten_groups(numbered_groups(self.named[0], columns))
        other.set_groups(members, starts, check_weights(self.named[1], starts))
        other.named = None
        return other

    cdef set_groups(self, members, starts, weights):
        self.members, self.starts, self.count = aligned(members), aligned(starts), len(starts) - 1
        self.largest, self.last_feature = np.diff(starts).max(initial=0), members.max(initial=-1)
        self.in_order = self.last_feature < len(members) and (np.diff(members) > 0).all()
        self.overlapping = not self.in_order and has_repeats(members)
        self._weights = None if weights is None else read_only(aligned(weights))
        self.factors = np.ones(self.count) if weights is None else self._weights
        if self.overlapping and np.isinf(self.factors).any():
            raise ValueError("groups that overlap need finite weights: drop an excluded group's columns")

    @attribute
    def weights(self):
        """One read-only number per group, or None."""
        return self._weights if self.named is None else self.named[1]

    @attribute
    def l2(self):
        """The strength of the ridge term."""
        return self._l2

    @attribute
    def nonnegative(self):
        """Whether the features in the groups must be at least zero."""
        return self._nonnegative

    @attribute
    def flat_groups(self):
        """Read-only arrays `(members, starts)`: group g is `members[starts[g]:starts[g + 1]]`."""
        return self.flat()

    cdef tuple flat(self):
        return read_only(np.asarray(self.members)), read_only(np.asarray(self.starts))

    @property
    def groups(self):
        """The indices or names of each group's features, as new lists."""
        if self.named is not None:
            return copy.deepcopy(self.named[0])
        members = np.asarray(self.members).tolist()
        return [members[self.starts[g]:self.starts[g + 1]] for g in range(self.count)]

    def __call__(self, x):
        rows = self.grouped_rows(x)
        if self._nonnegative and (rows < 0).any():
            return np.inf
        norms = self.norms(rows)
        value = float((norms * np.where(norms > 0, self.thresholds(), 0)).sum())
        value += self.l1 and self.l1 * float(np.abs(rows).sum())
        return value + (self._l2 and self._l2 / 2 * float(np.square(norms).sum()))

    def conjugate(self, v):
        if self.overlapping:
            return np.inf if np.any(v) else 0.0
        if not self._l2:
            return Norm.conjugate(self, v)
        v = as_matrix(self, v)
        if self.pulls_ungrouped(v) or not np.isfinite(v).all():
            return np.inf
        norms = self.norms(np.maximum(self.pulls(v) - self.l1, 0))
        excess = np.maximum(norms - self.thresholds(), 0)
        return float(np.square(excess).sum()) / (2 * self._l2)

    def check_shape(self, shape):
        if self.named is not None:
            raise ValueError(NEEDS_NAMES)
        if self.last_feature >= check_shape(shape)[0]:
            raise ValueError(
                f"groups holds the index {self.last_feature}, which is out of range for {shape[0]} features"
            )

    def work_size(self, d, k):
        return self.largest * max(k, 2)

    def entry_scores(self, gradient):
        if self.overlapping:
            return None
        pull = np.negative(gradient)
        by_group = self.dual_norms(pull)
        # With no threshold, a group is always in, unless its bound holds it.
        if not self.l1 and (free := self.thresholds() == 0).any():
            by_group[free] = np.inf
            if self._nonnegative:
                by_group[free] = one_sided_scores(self.norms(self.pulls(pull))[free])
        scores = np.full(len(pull), np.inf)
        scores[self.members] = np.repeat(by_group, np.diff(self.starts))
        return scores

    def restrict(self, features):
        cdef SparseGroupLasso part = copy.copy(self)
        members, starts, kept = restrict_groups(*self.flat(), np.asarray(features, dtype=np.intp))
        part.set_groups(members, starts, None if self._weights is None else self._weights[kept])
        return part

    def scaled(self, factor):
        factor = check_number("factor", factor)
        if not self._is_as_stated:
            return None
        cdef SparseGroupLasso other = copy.copy(self)
        other.l1, other.strength, other._l2 = factor * self.l1, factor * self.strength, factor * self._l2
        return other

    def _block_form(self, shape):
        if self.overlapping or not self._is_as_stated:
            return None
        labels, terms = np.arange(self.count, self.count + shape[0]), np.zeros((self.count + 1, 4))
        labels[self.members] = np.arange(self.count).repeat(np.diff(self.starts))
        terms[:self.count] = 0, self.l1, self._l2, 0 if self._nonnegative else -np.inf
        terms[:self.count, 0] = self.thresholds()
        terms[self.count, 3] = -np.inf
        return BlockForm(labels, terms)

    @attribute
    def _is_split(self):
        return self.overlapping

    def _dual_norm(self, v):
        return np.inf if self.overlapping or self.pulls_ungrouped(v) else np.max(self.dual_norms(v))

    def __repr__(self):
        return f"{type(self).__name__}(l1={self.l1!r}, {self.describe()})"

    cdef str describe(self):
        text = f"strength={self.strength!r}, groups={reprlib.repr(self.groups)}"
        weights = self._weights if self.named is None else self.named[1]
        text += "" if weights is None else f", weights={reprlib.repr(np.asarray(weights).tolist())}"
        text += f", l2={self._l2!r}" if self._l2 else ""
        return text + (", nonnegative=True" if self._nonnegative else "")

    def __reduce__(self):
        state = self.l1, self.strength, self.flat(), getattr(self, "__dict__", {})
        options = self._weights, self._l2, self._nonnegative, *([self.named] if self.named else [])
        return copyreg.__newobj__, (type(self),), (*state, *options)

    def __setstate__(self, state):
        self.l1, self.strength, (members, starts), attributes, *options = state
        weights, self._l2, self._nonnegative = options[:3] or (None, 0.0, False)  # the first release had none
        self.named = options[3] if options[3:] else None
        self.set_groups(members, starts, weights)
        getattr(self, "__dict__", {}).update(attributes)

    cdef grouped_rows(self, x):
        """Those of x in the order of the groups. It may be x itself."""
        rows = as_matrix(self, x)
        return rows[:len(self.members)] if self.in_order else rows.take(self.members, axis=0)

    cdef pulls(self, v):
        """How hard v pulls each grouped entry in a direction that it may take."""
        rows = self.grouped_rows(v)
        return np.maximum(rows, 0) if self._nonnegative else np.abs(rows)

    cdef bint pulls_ungrouped(self, v) except -1:
        return len(self.members) < len(v) and np.delete(v, self.members, axis=0).any()

    cdef norms(self, const double[:, ::1] rows):
        cdef double[::1] norms = np.empty(self.count)
        cdef Py_ssize_t g
        for g in range(self.count):
            norms[g] = l2_norm(&rows[self.starts[g], 0], self.size_of(g) * rows.shape[1])
        return np.asarray(norms)

    cdef dual_norms(self, v):
        cdef const double[:, ::1] rows = self.pulls(v) if self._nonnegative else self.grouped_rows(v)
        cdef double[::1] norms = np.empty(self.count)
        cdef Py_ssize_t g, k = rows.shape[1]
        for g in range(self.count):
            norms[g] = group_dual_norm(
                &rows[self.starts[g], 0], self.size_of(g) * k, self.l1, self.threshold(g)
            )
        return np.asarray(norms)

    cdef inline Py_ssize_t size_of(self, Py_ssize_t g) noexcept nogil:
        return self.starts[g + 1] - self.starts[g]

    cdef inline double threshold(self, Py_ssize_t g) noexcept nogil:
        """An infinite weight excludes its group at any strength, even zero."""
        return INFINITY if self.factors[g] == INFINITY else self.strength * self.factors[g]

    cdef thresholds(self):
        cdef double[::1] out = np.empty(self.count)
        cdef Py_ssize_t g
        for g in range(self.count):
            out[g] = self.threshold(g)
        return np.asarray(out)

    cdef inline Terms terms_of(self, Py_ssize_t g) noexcept nogil:
        return Terms(self.l1, self.threshold(g), self._l2, 0 if self._nonnegative else -INFINITY)

    cdef int _check(self, int status) except -1:
        if status:
            raise TypeError("groups that overlap have no exact prox")
        return 0

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        cdef const Py_ssize_t* rows
        cdef Py_ssize_t g
        cdef double ridge = 1 / (1 + step * self._l2)
        if self.overlapping:
            return -1
        for g in range(self.count):
            rows = &self.members[self.starts[g]]
            if k == 1:  # a constant, so that the loops over outputs are compiled away
                shrink(z, rows, self.size_of(g), 1, self.terms_of(g), step, ridge, work)
            else:
                shrink(z, rows, self.size_of(g), k, self.terms_of(g), step, ridge, work)
        return 0

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        cdef const Py_ssize_t* rows
        cdef Py_ssize_t g
        if self.overlapping:
            return -1
        for g in range(self.count):
            rows = &self.members[self.starts[g]]
            if k == 1:
                shrink_scaled(z, rows, self.size_of(g), 1, self.terms_of(g), steps, work)
            else:
                shrink_scaled(z, rows, self.size_of(g), k, self.terms_of(g), steps, work)
        return 0


cdef inline void shrink(
    double* z, const Py_ssize_t* rows, Py_ssize_t size, Py_ssize_t k, Terms terms, double step, double ridge,
    double* work
) noexcept nogil:
    cdef Py_ssize_t i, c
    cdef double length, factor, threshold = step * terms.strength
    for i in range(size):
        for c in range(k):
            work[i * k + c] = clip(soft(z[rows[i] * k + c], step * terms.l1), terms.lower, INFINITY)
    length = l2_norm(work, size * k)
    factor = 0 if length <= threshold or terms.strength == INFINITY else ridge * (1 - threshold / length)
    for i in range(size):
        for c in range(k):
            z[rows[i] * k + c] = factor * work[i * k + c] + 0.0  # no negative zeros


cdef inline void shrink_scaled(
    double* z, const Py_ssize_t* rows, Py_ssize_t size, Py_ssize_t k, Terms terms, const double* steps,
    double* work
) noexcept nogil:
    """Row j shrinks by r / (r + strength steps[j]), where r is the norm of the result.

    A ridge first divides both the row and its step by 1 + l2 steps[j].
    """
    cdef double* norms = work
    cdef double* thresholds = work + size
    cdef double* row
    cdef Py_ssize_t i, c
    cdef double length, factor, step
    for i in range(size):
        row, step = z + rows[i] * k, steps[rows[i]]
        factor = 1 / (1 + step * terms.l2) if terms.l2 != 0 else 1
        for c in range(k):
            row[c] = factor * clip(soft(row[c], step * terms.l1), terms.lower, INFINITY)
        norms[i], thresholds[i] = l2_norm(row, k), factor * step * terms.strength
    if terms.strength == 0:
        return
    length = 0 if terms.strength == INFINITY else secular_root(norms, thresholds, size)
    for i in range(size):
        row = z + rows[i] * k
        factor = 0 if length == 0 else length / (length + thresholds[i])
        for c in range(k):
            row[c] = factor * row[c] + 0.0


cdef class GroupLasso(SparseGroupLasso):
    """GroupLasso(strength, groups, *, weights=None, l2=0.0, nonnegative=False)\n--\n
    Σ_g strength weights_g ‖x_g‖₂ + l2 ‖x_g‖₂²/2.

    It is `SparseGroupLasso` with no `l1`. Features in no group are not penalised.

    Parameters
    ----------
    strength : float
    groups, weights, l2, nonnegative
        As for `SparseGroupLasso`.

    Examples
    --------
    >>> GroupLasso(1.0, [[0, 1, 2, 3], [4]], weights="sqrt_size").weights
    array([2., 1.])
    """

    def __init__(self, strength, groups, *, weights=None, l2=0.0, nonnegative=False):
        super().__init__(0.0, strength, groups, weights=weights, l2=l2, nonnegative=nonnegative)

    def __repr__(self):
        return f"{type(self).__name__}({self.describe()})"
