# cython: language_level=3, boundscheck=False, wraparound=False

from compopt.rule cimport Steps

import numpy as np


cdef class SarahSteps(Steps):
    """Moves `point` along `slope`, and then corrects `slope` by the change in a batch's gradient."""

    cdef double[::1] point, slope, before, after

    def __init__(self, problem, snapshot, plan, run):
        super().__init__(problem, plan, run)
        self.point, self.slope = snapshot.point.copy(), snapshot.gradient.copy()
        self.before, self.after = np.empty((2, self.batch_size * self.n_outputs))

    cdef int step(self) noexcept nogil:
        cdef Py_ssize_t i
        # The batch is read on both sides of the move, so the old point need not be kept.
        self.multiply(&self.point[0], &self.before[0])
        self.descend(&self.point[0], &self.slope[0])
        self.multiply(&self.point[0], &self.after[0])
        self.differentiate(&self.before[0])
        self.differentiate(&self.after[0])
        for i in range(self.after.shape[0]):
            self.after[i] -= self.before[i]
        self.add_rows(&self.after[0], &self.slope[0])
        return 0

    def result(self):
        return np.asarray(self.point), np.asarray(self.slope)
