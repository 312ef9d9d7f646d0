from compopt._simd cimport vectorised
from compopt.prox._elastic_net_lazy cimport clip, soft
from compopt.prox.base cimport Prox

import numpy as np

from compopt.errors import check_number
from compopt.prox._elastic_net_lazy import ElasticNetCatchUp


cdef struct Terms:
    double l1, l2
    const double* weights
    const double* lower
    const double* upper


cdef inline void shrink(
    double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, Terms terms, bint scaled, bint varies
) noexcept nogil:
    # Callers pass constants for k = 1, `scaled` and `varies`, so each case becomes its own vector loop.
    cdef Py_ssize_t j, c, at
    cdef double step, factor, threshold
    cdef double first_step = steps[0], weight = terms.weights[0]
    cdef double lower = terms.lower[0], upper = terms.upper[0]
    for j in range(d):
        if varies:
            weight, lower, upper = terms.weights[j], terms.lower[j], terms.upper[j]
        step = weight * (steps[j] if scaled else first_step)
        threshold = step * terms.l1
        factor = 1 / (1 + step * terms.l2) if terms.l2 != 0 else 1
        for c in range(k):
            at = j * k + c
            z[at] = clip(factor * soft(z[at], threshold), lower, upper)


cdef vectorised shrink_all(
    double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, Terms terms, bint scaled, bint varies
) noexcept nogil:
    if not scaled and not varies:
        shrink(z, d * k, 1, steps, terms, False, False)
    elif k > 1:
        shrink(z, d, k, steps, terms, scaled, varies)
    elif not varies:
        shrink(z, d, 1, steps, terms, True, False)
    elif scaled:
        shrink(z, d, 1, steps, terms, True, True)
    else:
        shrink(z, d, 1, steps, terms, False, True)


def _per_feature(name, value):
    """A number as a float, or a vector as a read-only copy."""
    array = np.array(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a number or a vector of numbers, not {value!r}")
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a number or hold one a feature, but has shape {array.shape}")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN")
    array = array.astype(np.float64)
    array.flags.writeable = False
    return array if array.ndim else float(array)


cdef class ElasticNet(Prox):
    """Σ_j weights_j (l1 |x_j| + l2 x_j²/2) for lower <= x <= upper, and inf outside.

    `weights`, `lower` and `upper` are numbers, or vectors with one entry a feature.
    """

    cdef readonly double l1, l2
    cdef readonly object weights, lower, upper
    cdef readonly object _columns  # weights, lower and upper as rows; one column if all features agree
    cdef Terms terms
    cdef bint varies
    cdef readonly bint _bounded

    scalable = True

    def __init__(self, l1=0.0, l2=0.0, weights=None, lower=-np.inf, upper=np.inf):
        self.l1, self.l2 = check_number("l1", l1), check_number("l2", l2)
        self.weights = None if weights is None else _per_feature("weights", weights)
        self.lower, self.upper = _per_feature("lower", lower), _per_feature("upper", upper)
        parts = [1.0 if weights is None else self.weights, self.lower, self.upper]
        lengths = sorted({len(part) for part in parts if np.ndim(part)})
        if len(lengths) > 1:
            raise ValueError(f"weights, lower and upper differ in length: {lengths}")
        self.varies = bool(lengths)
        self._columns = np.empty((3, lengths[0] if lengths else 1))
        self._columns[0], self._columns[1], self._columns[2] = parts
        weights, lower, upper = self._columns
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError("weights must be finite and non-negative")
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if empty.any():
            j = empty.argmax()
            where = f" for feature {j}" if self.varies else ""
            raise ValueError(f"no number lies between lower = {lower[j]} and upper = {upper[j]}{where}")
        self._bounded = np.isfinite(self._columns[1:]).any()
        cdef const double[:, ::1] view = self._columns
        self.terms = Terms(self.l1, self.l2, &view[0, 0], &view[1, 0], &view[2, 0])

    @property
    def strong_convexity(self):
        return self.l2 * float(self._columns[0].min())

    @property
    def _ridge(self):
        """l2 if R is l2/2 ‖x‖² and nothing else; otherwise None."""
        return None if self.l1 or self.varies or self._bounded else self.strong_convexity

    def check_shape(self, shape):
        if self._columns is None:
            raise TypeError(f"{type(self).__name__}.__init__ must call ElasticNet.__init__")
        if self.varies and shape[0] != self._columns.shape[1]:
            raise ValueError(
                f"the prox has weights or bounds for {self._columns.shape[1]} features, not {shape[0]}"
            )

    def __call__(self, x):
        x, weights, lower, upper = self._align(x)
        if self._bounded and ((x < lower) | (x > upper)).any():
            return np.inf
        return self._penalty(x, weights)

    def conjugate(self, v):
        v, weights, lower, upper = self._align(v)
        if self._ridge:
            return float(np.vdot(v, v)) / (2 * self._ridge)
        if not self.l2 and not self._bounded:
            return 0.0 if (np.abs(v) <= self.l1 * weights).all() else np.inf
        excess = v - np.clip(v, -self.l1 * weights, self.l1 * weights)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            x = np.where(excess == 0, 0, excess / (self.l2 * weights))
            if self._bounded:
                x = np.clip(x, lower, upper)
            value = (x * (v - weights * (self.l1 * np.sign(x) + 0.5 * self.l2 * x))).sum()
        return float(value) if np.isfinite(value) else np.inf

    def dual_scale(self, v):
        if not self.l1:
            return 1.0
        v, weights, lower, upper = self._align(v)
        pull = np.abs(v)
        if self._bounded:
            pull[np.where(v > 0, np.isfinite(upper), np.isfinite(lower))] = 0
        if self.varies or not weights.all():
            with np.errstate(divide="ignore", invalid="ignore"):
                largest = np.nanmax(pull / weights, initial=0)
        else:
            largest = pull.max() / weights.item()
        return 1.0 if largest < self.l1 else (1 - 1e-15) * self.l1 / float(largest)

    def catch_up(self, steps):
        return ElasticNetCatchUp(steps, self.l1, self.l2, *self._columns)

    def entry_scores(self, gradient):
        if not self.l1:
            return None
        g, weights, lower, upper = self._align(gradient)
        pull = np.abs(g)
        if self._bounded:
            pull[np.where(g > 0, lower == 0, upper == 0)] = 0
        always = (weights == 0) | (lower > 0) | (upper < 0)
        return np.where(always, np.inf, pull / (self.l1 * np.where(always, 1, weights))).max(axis=1)

    def restrict(self, features):
        if not self.varies:
            return self
        return ElasticNet(self.l1, self.l2, *self._columns[:, features])

    def __reduce__(self):
        arguments = (self.l1, self.l2, self.weights, self.lower, self.upper)
        return _restore, (type(self), arguments), getattr(self, "__dict__", None) or None

    def __repr__(self):
        extras = "" if self.weights is None else f", weights={self.weights!r}"
        if self._bounded:
            extras += f", lower={self.lower!r}, upper={self.upper!r}"
        return f"ElasticNet(l1={self.l1!r}, l2={self.l2!r}{extras})"

    def _align(self, x):
        """x as d × k, with the weights and bounds as columns beside it."""
        x = np.asarray(x, dtype=np.float64)
        self.check_shape(x.shape)
        return (x.reshape(len(x), -1), *self._columns[:, :, None])

    def _penalty(self, x, weights):
        if self.varies:
            return float((weights * np.abs(x) * (self.l1 + 0.5 * self.l2 * np.abs(x))).sum())
        total = self.l1 * float(np.abs(x).sum()) if self.l1 else 0.0
        return weights.item() * (total + (0.5 * self.l2 * float(np.vdot(x, x)) if self.l2 else 0.0))

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        shrink_all(z, d, k, &step, self.terms, False, self.varies)
        return 0

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        shrink_all(z, d, k, steps, self.terms, True, self.varies)
        return 0


def _restore(cls, arguments):
    prox = ElasticNet.__new__(cls)
    ElasticNet.__init__(prox, *arguments)
    return prox
