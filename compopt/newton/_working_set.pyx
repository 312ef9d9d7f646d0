"""The features that matter: which they are, and what is kept of them from epoch to epoch and along a path."""

from libc.math cimport INFINITY

from collections import namedtuple

import numpy as np

from compopt.matrix._selection import Selection

# An epoch lets in up to so many features, or this many times as many as are non-zero.
cdef Py_ssize_t FIRST_SIZE = 100, GROWTH = 2
# A Gram matrix or a factor may hold this share of the numbers in X, or this many if that is more. Narrow
# integers take less memory themselves, so the share is times the third number for each of their bytes.
# Beside them a Gram matrix, which saves far less time than a factor, may hold only the last share of that.
cdef double CAPACITY_SHARE = 0.25, LEAST_CAPACITY = 1 << 21, NARROW_SHARE = 1 / 16.0, NARROW_GRAM = 0.25
# The most solutions along a path that are kept. Those solved ahead may be withdrawn.
cdef Py_ssize_t TRAIL = 20

# A point, or a gradient, in the features of the set. Each array has a column for each output.
Point = namedtuple("Point", ["x", "intercept"])


def likeliest(const double[::1] scores, double threshold, Py_ssize_t most):
    """The features whose `entry_scores` reach the threshold, in order, and whether any had to be left out.

    Beyond `most` of them, only those with the highest scores are taken, and all that score inf.
    """
    cdef Py_ssize_t j, count = 0
    chosen = np.empty(scores.shape[0] + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] out = chosen
    for j in range(scores.shape[0]):
        out[count] = j
        count += scores[j] >= threshold
    if count <= most:
        return chosen[:count], False
    own = np.take(scores, chosen[:count])
    kept = own == INFINITY
    kept[np.argpartition(-own, most)[:most]] = True
    return chosen[:count][kept], not kept.all()


def extrapolate(older, newer, double reach, bint holds_signs):
    """Beyond `newer`, on the line that a lasso path follows between kinks. `older` may lack the last rows."""
    ahead = (1 + reach) * newer
    ahead[:len(older)] -= reach * older
    # What reaches a kink usually stays there.
    return ahead * (ahead * newer > 0 if holds_signs else newer != 0) + 0.0


cdef class FeatureSet:
    """A set that only grows, with its columns."""

    #: In the order in which they joined, which is that of the columns.
    cdef readonly object features
    cdef readonly object design, columns
    cdef readonly double capacity, gram_capacity
    cdef public object hessian
    cdef object layout, labels, is_inside
    #: The last solutions, each with the level of its penalty. The levels fall.
    cdef list trail

    def __init__(self, design, penalty, n_threads):
        matrix = design.matrix
        self.design, self.layout, self.labels, self.trail = design, type(penalty), penalty.labels, []
        self.features, self.is_inside = np.empty(0, dtype=np.intp), np.zeros(matrix.d, dtype=bool)
        self.columns = Selection(matrix.n, matrix.sparse, n_threads)
        is_narrow = matrix._dtype.kind != "f"
        share = CAPACITY_SHARE * (NARROW_SHARE * matrix._dtype.itemsize if is_narrow else 1)
        self.capacity = max(share * matrix.nnz, LEAST_CAPACITY)
        self.gram_capacity = self.capacity * (NARROW_GRAM if is_narrow else 1)

    def suits(self, design, penalty):
        """Whether another problem along the path has the columns and the blocks of this set."""
        if design is not self.design or type(penalty) is not self.layout:
            return False
        return self.labels is None or np.array_equal(self.labels, penalty.labels)

    @property
    def is_small(self):
        """Whether there are so few features that they all join at once."""
        return len(self.is_inside) <= FIRST_SIZE

    def admit(self, scores, double threshold, x, run):
        """Let in the non-zeros of x, and the `likeliest` by these scores, or all. True if others wait."""
        cdef bint waiting = False
        if scores is None:
            chosen = (~self.is_inside).nonzero()[0]
        else:
            moved = x.any(axis=1) if x.shape[1] > 1 else x[:, 0] != 0
            scores = np.where(moved, INFINITY, scores)
            scores[self.features] = -INFINITY
            chosen, waiting = likeliest(scores, threshold, max(FIRST_SIZE, GROWTH * np.count_nonzero(moved)))
            if not len(chosen) and not len(self.features):
                chosen = np.array([scores.argmax()])  # so that there is a model to move the intercept in
        if self.labels is not None and len(chosen):
            is_chosen = np.zeros(self.labels.max() + 1, dtype=bool)
            is_chosen[self.labels[chosen]] = True
            chosen = np.flatnonzero(is_chosen[self.labels])
            chosen = chosen[np.argsort(self.labels[chosen], kind="stable")]
        self.add(chosen, run)
        return waiting

    def add(self, features, run):
        if len(features):
            self.design.matrix._extend(self.columns, features)
            run.passes += self.design.copy_cost(len(features))
            self.features = np.concatenate([self.features, features]) if len(self.features) else features
            self.is_inside[features] = True

    def above(self, double level):
        return [entry for entry in self.trail[max(len(self.trail) - TRAIL, 0):] if entry[0] > level]

    def remember(self, level, point):
        self.trail = [*self.above(level), (level, point)]

    def forecast(self, double level, holds_signs):
        """A point that is worth trying at this level, if there is one."""
        above = self.above(level)
        if len(above) < 2:
            return None
        near, newer = above.pop()
        far, older = above.pop()
        reach = min((near - level) / (far - near), 1.0)
        x = np.zeros((len(self.features), newer.x.shape[1]))
        x[:len(newer.x)] = extrapolate(older.x, newer.x, reach, holds_signs)
        return Point(x, newer.intercept + reach * (newer.intercept - older.intercept))
