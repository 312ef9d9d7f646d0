"""What the norm penalties have in common: a conjugate that is 0 on the dual ball and inf off it."""

from libc.float cimport DBL_EPSILON

from compopt.prox.base cimport Prox

import numpy as np

from compopt._memory import as_floats


def as_matrix(prox, x):
    """x as a contiguous d × k array, once `prox` has accepted its shape."""
    point = as_floats(x)
    if point.ndim > 2 or point.size == 0:
        raise ValueError(f"a point must be a non-empty vector or matrix, but has shape {point.shape}")
    prox.check_shape(point.shape)
    return point.reshape(len(point), -1)


cdef class Norm(Prox):
    def _dual_norm(self, v):
        """The dual of R, strength included, at a finite d × k point that is not zero."""
        raise NotImplementedError

    def _gauge(self, v):
        v = as_matrix(self, v)
        if not np.isfinite(v).all():
            return np.inf
        with np.errstate(divide="ignore", over="ignore"):
            return float(self._dual_norm(v)) if v.any() else 0.0

    def conjugate(self, v):
        return 0.0 if self._gauge(v) <= 1 else np.inf

    def dual_scale(self, v):
        gauge = self._gauge(v)
        # Where only t = 0 would do, the bound would be useless: an infinite conjugate says "no gap".
        if not 1 < gauge < np.inf:
            return 1.0
        # The conjugate forgives no rounding, so step inside the ball until it agrees.
        margin = 8 * DBL_EPSILON
        while margin < 1 and self._gauge((1 - margin) / gauge * np.asarray(v, dtype=np.float64)) > 1:
            margin *= 8
        return max(1 - margin, 0.0) / gauge
