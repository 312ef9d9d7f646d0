from libc.math cimport INFINITY, fabs

from compopt._simd cimport vectorised
from compopt.prox._elastic_net_lazy cimport clip, soft
from compopt.prox._net cimport entry_conjugate, entry_pull, entry_value, scale_within
from compopt.prox.base cimport Prox

import copy

import numpy as np

from compopt._memory import as_floats, read_only
from compopt.errors import check_number, check_shape
from compopt.prox._elastic_net_lazy import ElasticNetCatchUp
from compopt.prox._form import SeparableForm
from compopt.prox._per_feature import NEEDS_NAMES, in_order, per_feature
from compopt.prox._scores import one_sided_scores

NO_LOWER, NO_UPPER = -np.inf, np.inf
PLAIN = read_only(np.array([[1.0], [NO_LOWER], [NO_UPPER]]))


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


cdef enum Quantity:
    VALUE, CONJUGATE, PULL


cdef struct Sizes:
    double total, excess, largest  # Σ |x|, Σ soft(x, threshold)² and max |x|


cdef enum:
    LANES = 64  # partial sums, and too many to unroll: compilers vectorise the loop over them


cdef vectorised add_sizes(const double* x, Py_ssize_t count, double threshold, Sizes* out) noexcept nogil:
    cdef double[LANES] total, excess, largest
    cdef Py_ssize_t lane, used = min(count, <Py_ssize_t>LANES)
    cdef double size
    for lane in range(used):
        total[lane] = excess[lane] = largest[lane] = 0
    while count > 0:
        for lane in range(min(count, used)):
            size = fabs(x[lane])
            total[lane] += size
            largest[lane] = max(largest[lane], size)
            size = max(size - threshold, 0.0)
            excess[lane] += size * size
        x, count = x + LANES, count - LANES
    cdef Sizes sums = Sizes(0, 0, out.largest)
    for lane in range(used):
        sums = Sizes(sums.total + total[lane], sums.excess + excess[lane], max(sums.largest, largest[lane]))
    out[0] = Sizes(out.total + sums.total, out.excess + sums.excess, sums.largest)


cdef Sizes measure(point, double threshold):
    """One loop in place of several of NumPy's: the certificate asks for these after every epoch."""
    cdef const double[::1] x = as_floats(point).ravel()
    cdef Py_ssize_t i, n = x.shape[0]
    cdef Sizes sizes = Sizes(0, 0, 0)
    for i in range(0, n, LANES * LANES):  # in blocks, which round less
        add_sizes(&x[i], min(n - i, <Py_ssize_t>(LANES * LANES)), threshold, &sizes)
    if sizes.total != sizes.total:  # `max` drops a NaN
        sizes.excess = sizes.largest = sizes.total
    return sizes


cdef class ElasticNet(Prox):
    """ElasticNet(l1=0.0, l2=0.0, weights=None, lower=-np.inf, upper=np.inf)\n--\n
    Σ_j weights_j (l1 |x_j| + l2 x_j²/2) for lower <= x <= upper, and inf outside.

    Parameters
    ----------
    l1, l2 : float, default 0.0
        The strengths of the lasso term and the ridge term.
    weights : float, array_like or mapping, optional
        One per feature. A weight of 0 leaves its feature unpenalised, and one of inf holds it at zero.
    lower, upper : float, array_like or mapping
        One bound for all features, or one for each. By default there are none.

    Notes
    -----
    A pandas Series of weights or bounds goes by name where X is a data frame, and otherwise by position.
    A mapping goes by name, and need not name every column. A factor's name stands for all its levels.

    Examples
    --------
    >>> ElasticNet(l1=1.0, l2=1.0).prox([0.5, 3.0], 1.0)
    array([0., 1.])
    """

    cdef readonly double l1, l2
    cdef readonly object weights, lower, upper
    cdef readonly object _columns  # weights, lower and upper as rows; one column if all features agree
    cdef Terms terms
    cdef bint varies
    cdef bint needs_names  # it has a mapping, and is of no use until `_for_columns`
    cdef bint plain  # one positive weight for all, and no bounds
    cdef bint mostly_one_sided  # zero is a bound of most features, so solutions may be sparse with no l1
    cdef double least_weight
    cdef readonly bint _bounded

    scalable = True

    def __init__(self, l1=0.0, l2=0.0, weights=None, lower=-np.inf, upper=np.inf):
        self.l1, self.l2 = check_number("l1", l1), check_number("l2", l2)
        self.weights = None if weights is None else per_feature("weights", weights)
        self.lower = NO_LOWER if type(lower) is float and lower == -INFINITY else per_feature("lower", lower)
        self.upper = NO_UPPER if type(upper) is float and upper == INFINITY else per_feature("upper", upper)
        if weights is None and self.lower is NO_LOWER and self.upper is NO_UPPER:  # a path makes many
            self._columns, self.least_weight, self.plain = PLAIN, 1, True
            self.varies = self._bounded = self.mostly_one_sided = self.needs_names = False
        else:
            self.set_columns()
        cdef const double[:, ::1] view = self._columns
        self.terms = Terms(self.l1, self.l2, &view[0, 0], &view[1, 0], &view[2, 0])

    cdef set_columns(self):
        parts = [1.0 if self.weights is None else self.weights, self.lower, self.upper]
        self.needs_names = any([isinstance(part, dict) for part in parts])
        if isinstance(self.weights, dict) and min(self.weights.values(), default=0) < 0:
            raise ValueError("weights must be non-negative")
        parts = [default if isinstance(part, dict) else part for part, default in zip(parts, PLAIN[:, 0])]
        lengths = sorted({len(part) for part in parts if np.ndim(part)})
        if len(lengths) > 1:
            raise ValueError(f"weights, lower and upper differ in length: {lengths}")
        self.varies = bool(lengths)
        self._columns = np.empty((3, lengths[0] if lengths else 1))
        self._columns[0], self._columns[1], self._columns[2] = parts
        weights, lower, upper = self._columns
        if (weights < 0).any():
            raise ValueError("weights must be non-negative")
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if empty.any():
            j = empty.argmax()
            where = f" for feature {j}" if self.varies else ""
            raise ValueError(f"no number lies between lower = {lower[j]} and upper = {upper[j]}{where}")
        if (excluded := weights == np.inf).any():
            if (excluded & ((lower > 0) | (upper < 0))).any():
                raise ValueError("an infinite weight holds its feature at zero, which the bounds rule out")
            weights[excluded], lower[excluded], upper[excluded] = 1, 0, 0
        self._bounded = np.isfinite(self._columns[1:]).any()
        self.mostly_one_sided = self._bounded and np.mean((lower == 0) | (upper == 0)) > 0.5
        self.least_weight = weights.min()
        self.plain = self.least_weight and not (self.varies or self._bounded or self.needs_names)

    @property
    def strong_convexity(self):
        return self.l2 * self.least_weight

    @property
    def _ridge(self):
        """l2 if R is l2/2 ‖x‖² and nothing else; otherwise None."""
        return None if self.l1 or self.varies or self._bounded else self.strong_convexity

    def check_shape(self, shape):
        if self._columns is None:
            raise TypeError(f"{type(self).__name__}.__init__ must call ElasticNet.__init__")
        if self.needs_names:
            raise ValueError(NEEDS_NAMES)
        d = shape[0] if type(shape) is tuple and len(shape) == 1 and self.plain else check_shape(shape)[0]
        if self.varies and d != self._columns.shape[1]:
            raise ValueError(f"the prox has weights or bounds for {self._columns.shape[1]} features, not {d}")

    def __call__(self, x):
        cdef Sizes sizes
        if self.plain:
            sizes = measure(x, 0)
            return self.least_weight * (
                (self.l1 * sizes.total if self.l1 else 0) + (0.5 * self.l2 * sizes.excess if self.l2 else 0)
            )
        return self.over_entries(x, VALUE)

    def conjugate(self, v):
        cdef Sizes sizes
        if self.plain:
            sizes = measure(v, self.l1 * self.least_weight)
            if sizes.largest <= self.l1 * self.least_weight:
                return 0.0
            ridge = self.strong_convexity
            return sizes.excess / (2 * ridge) if ridge and sizes.excess >= 0 else np.inf
        return self.over_entries(v, CONJUGATE)

    def dual_scale(self, v):
        if not self.l1:
            return 1.0
        largest = measure(v, 0).largest / self.least_weight if self.plain else self.over_entries(v, PULL)
        return scale_within(largest / self.l1)

    cdef double over_entries(self, point, Quantity wanted) except? -1:
        """The sum of the entries' values or conjugates, or the largest pull for its weight."""
        cdef const double[:, ::1] x = as_floats(self._align(point)[0])
        cdef Py_ssize_t j, c
        cdef double weight, l1, l2, lower, upper
        terms = np.zeros(x.shape[0])
        cdef double[::1] out = terms
        for j in range(x.shape[0]):
            weight = self.terms.weights[j * self.varies]
            lower, upper = self.terms.lower[j * self.varies], self.terms.upper[j * self.varies]
            l1, l2 = weight * self.l1, weight * self.l2
            for c in range(x.shape[1]):
                if wanted == CONJUGATE:
                    out[j] += entry_conjugate(x[j, c], l1, l2, lower, upper)
                elif wanted == PULL:
                    out[j] = max(out[j], entry_pull(x[j, c], lower, upper) / weight)  # it drops 0/0
                elif x[j, c] < lower or x[j, c] > upper:
                    return INFINITY
                elif self.l1 or self.l2:
                    out[j] += entry_value(x[j, c], l1, l2)
            if wanted == CONJUGATE and not fabs(out[j]) < INFINITY:
                return INFINITY
        return terms.max() if wanted == PULL else terms.sum()  # in pairs, which round less

    def catch_up(self, steps):
        return ElasticNetCatchUp(steps, self.l1, self.l2, *self._columns)

    def entry_scores(self, gradient):
        if not (self.l1 or self.mostly_one_sided):
            return None
        if self.plain and np.ndim(gradient) in (1, 2):
            pull = np.abs(gradient)
            return (pull if pull.ndim == 1 else pull.max(axis=1)) / (self.l1 * self.least_weight)
        g, weights, lower, upper = self._align(gradient)
        pull = np.abs(g)
        if self._bounded:
            pull[np.where(g > 0, lower == 0, upper == 0)] = 0
        if not self.l1:
            return np.where(((lower == 0) | (upper == 0))[:, 0], one_sided_scores(pull.max(axis=1)), np.inf)
        always = (weights == 0) | (lower > 0) | (upper < 0)
        return np.where(always, np.inf, pull / (self.l1 * np.where(always, 1, weights))).max(axis=1)

    def restrict(self, features):
        if not self.varies:
            return self
        return ElasticNet(self.l1, self.l2, *self._columns[:, features])

    def scaled(self, factor):
        factor = check_number("factor", factor)
        if not self._is_as_stated:
            return None
        return ElasticNet(factor * self.l1, factor * self.l2, self.weights, self.lower, self.upper)

    def separable_form(self, shape):
        if not self._is_as_stated:
            return None
        return SeparableForm(*self._entries(shape[:1], shape[0]))

    def _for_columns(self, columns):
        """With any weights and bounds that have names put in the order of these."""
        own = {"weights": self.weights, "lower": self.lower, "upper": self.upper}
        parts = [in_order(name, own[name], columns, default) for name, default in zip(own, PLAIN[:, 0])]
        if all([new is old for new, old in zip(parts, own.values())]):
            return self
        other = copy.copy(self)
        ElasticNet.__init__(other, self.l1, self.l2, *parts)
        return other

    def __reduce__(self):
        arguments = (self.l1, self.l2, self.weights, self.lower, self.upper)
        return _restore, (type(self), arguments), getattr(self, "__dict__", None) or None

    def __repr__(self):
        extras = "" if self.weights is None else f", weights={self.weights!r}"
        if self._bounded or isinstance(self.lower, dict) or isinstance(self.upper, dict):
            extras += f", lower={self.lower!r}, upper={self.upper!r}"
        return f"ElasticNet(l1={self.l1!r}, l2={self.l2!r}{extras})"

    def _entries(self, shape, Py_ssize_t size):
        """The l1, l2, lower and upper bounds of a flat point's entries. Those past `shape` are free."""
        cdef Py_ssize_t i, j, d = shape[0], k = shape[1] if len(shape) > 1 else 1
        self.check_shape(shape)
        result = np.empty((4, size))
        cdef double[:, ::1] out = result
        cdef Terms terms = self.terms
        for i in range(size):
            j = i // k * self.varies
            if i < d * k:
                out[0, i], out[1, i] = terms.l1 * terms.weights[j], terms.l2 * terms.weights[j]
                out[2, i], out[3, i] = terms.lower[j], terms.upper[j]
            else:
                out[0, i], out[1, i], out[2, i], out[3, i] = 0, 0, -INFINITY, INFINITY
        return result

    def _align(self, x):
        """x as d × k, with the weights and bounds as columns beside it."""
        x = np.asarray(x, dtype=np.float64)
        self.check_shape(x.shape)
        return (x.reshape(len(x), -1), *self._columns[:, :, None])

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
