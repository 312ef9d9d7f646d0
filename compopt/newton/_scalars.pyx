"""Coordinate steps under a third party's penalty, through its `scalar_step`."""

from libc.math cimport INFINITY, fabs

from compopt.newton._sweeps cimport Sweeps

import numpy as np

# The step for a column with no curvature, which leaves only the penalty to minimise.
cdef double ENDLESS = 1e30


cdef class ScalarSweeps(Sweeps):
    """The penalty is `factor` times `prox`, whose x has this shape and is zero outside these features."""

    cdef object prox, step_of, features, shape, failure
    cdef const Py_ssize_t[::1] owners
    cdef double factor

    def __init__(self, point, prox, step_of, shape, features, factor):
        super().__init__(point)
        self.prox, self.step_of, self.factor = prox, step_of, factor
        self.shape, self.features = shape, features
        self.owners = features.repeat(len(point) // len(features))

    def check(self):
        if self.failure is not None:
            raise self.failure

    cdef double sweep(self, bint everything) noexcept nogil:
        cdef Py_ssize_t v
        cdef double old, new, step, largest = 0, norm = 0
        with gil:
            try:
                for v in range(self.size):
                    old = self.x[v]
                    if old == 0 and not everything:
                        continue
                    step = 1 / self.model.diagonal[v] if self.model.diagonal[v] > 0 else ENDLESS
                    new = self.step_of(old - step * self.model.slope(v), self.factor * step, self.owners[v])
                    norm += max(fabs(old), fabs(new))
                    if new != old:
                        self.x[v] = new
                        self.model.move(v, new - old)
                        largest = max(largest, fabs(new - old) / step)
            except BaseException as error:
                self.failure, largest = error, 0
        return largest * norm

    cdef double penalty_change(self, const double* trial) noexcept nogil:
        with gil:
            try:
                return self.factor * (self.value(trial) - self.value(&self.x[0]))
            except BaseException as error:
                self.failure = error
                return INFINITY

    cdef double value(self, const double* point) except? -1:
        x = np.zeros(self.shape)
        x[self.features] = np.reshape(<double[:self.size]><double*>point, (-1, *self.shape[1:]))
        return self.prox(x)
