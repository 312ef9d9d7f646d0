"""The first-order gap: a lower bound on P* that costs a pass at most.

A snapshot holds a good dual point, the loss derivatives, and Xᵀs/n, its gradient.
"""

from libc.math cimport INFINITY, fabs, isfinite

from compopt._vectors cimport dot

import dataclasses

import numpy as np

from compopt._duality._dual_point import BALANCED, ROUNDING, DualPoint
from compopt._members import declared
from compopt._memory import as_floats
from compopt.problem._base import SUM_ROUNDING
from compopt.problem._linear_base import LinearBase
from compopt.problem._parts import design_of, term_of
from compopt.problem._rounding import derivative_size

# A shift of the derivatives by this share of their size is too slight to spoil the bound.
cdef double SLIGHT = 1e-9
# A run aims to judge its error against no more than this many times what its fit explains. A part of P that
# no x can explain, such as a gross outlier's, then loosens nothing. Most fits explain over a hundredth.
cdef double EXPLAINED = 100
# A gap within this many times the objective's rounding error is as small as a difference can show.
RESOLVED = 10
cdef double LEAST_ROUNDINGS = RESOLVED, PENALTY_ROUNDING = RESOLVED * SUM_ROUNDING


cpdef Tolerances tolerances(
    double tol, double objective, double value, double unexplained, double origin, double rounding
) noexcept nogil:
    """What `tol` asks of a gap. `unexplained` is P less its floor, and `origin` is f at zero."""
    cdef double reported = tol * fabs(objective)
    cdef double promise = min(reported, tol * unexplained + PENALTY_ROUNDING * fabs(objective - value))
    cdef double aim = max(tol * EXPLAINED * fabs(origin - objective), LEAST_ROUNDINGS * rounding)
    return Tolerances(reported, promise, min(promise, aim))


cdef class TangentGap:
    """f is above both its tangent and its least value, and so above any average of the two."""

    cdef double share(self, double scale) except? -1 nogil:
        cdef double gap = self.penalty + self.conjugate(scale) + scale * self.along
        return gap if isfinite(gap) else INFINITY

    cdef double least(self, double above, bint is_quadratic) except? -1 nogil:
        # Under the squared loss, t times the derivatives is a dual point whose value has a closed form.
        cdef double gap = self.share(1), t = self.dual_scale()
        if not 0 < t < 1:
            return gap
        return min(gap, self.share(t) + (1 - t) * (1 - t if is_quadratic else 1) * above)

    cdef double conjugate(self, double scale) except? -1 nogil:
        raise NotImplementedError

    cdef double dual_scale(self) except? -1 nogil:
        raise NotImplementedError


cdef class ProxGap(TangentGap):
    """Under any prox."""

    cdef object prox, pull

    def __init__(self, problem, point, gradient):
        cdef const double[::1] x = as_floats(point), g = as_floats(gradient)
        self.prox, self.pull = problem.prox, -problem.coefficients(gradient)
        self.penalty, self.along = problem.penalty(point), dot(&x[0], &g[0], self.pull.size)

    cdef double conjugate(self, double scale) except? -1 with gil:
        return self.prox.conjugate(self.pull if scale == 1 else scale * self.pull)

    cdef double dual_scale(self) except? -1 with gil:
        return self.prox.dual_scale(self.pull)


def lower_bound(problem, snapshot, double wanted, run):
    """A lower bound on P*, or None if this snapshot gives none.

    It may be -inf where finding one would cost a pass, and could not bring the gap down to `wanted`.
    """
    if not (isinstance(problem, LinearBase) and term_of(problem).has_conjugate):
        return tangent_bound(problem, snapshot)
    if term_of(problem).is_quadratic:
        bound = quadratic_bound(problem, snapshot)
    else:
        bound = from_derivatives(problem, snapshot, wanted, run)
    is_close = bound is not None and snapshot.objective - bound <= run.tol * abs(snapshot.objective) / 2
    if snapshot.dual is None or is_close:
        return bound
    own = from_a_pass(problem, with_own_dual(problem, snapshot), run)
    return bound if own == -INFINITY else max(own, -INFINITY if bound is None else bound)


cpdef dict penalty_gaps(problem, point, gradient):
    """R's share of a gap by t, for t = 1 and for the prox's `dual_scale`, where it is finite."""
    cdef ProxGap gap = ProxGap(problem, point, gradient)
    cdef double t = gap.dual_scale()
    shares = {1.0: gap.share(1), t: gap.share(t)} if 0 < t < 1 else {1.0: gap.share(1)}
    return {scale: share for scale, share in shares.items() if share < INFINITY}


def with_own_dual(problem, snapshot):
    """The snapshot with the solver's dual point in place of its derivatives."""
    if np.shape(snapshot.dual) != (problem.n_samples, problem.n_outputs) or "data" not in problem.abilities:
        raise ValueError("a snapshot's dual point must have the shape of its derivatives, n × k")
    return dataclasses.replace(snapshot, derivatives=as_floats(snapshot.dual), dual=None)


cdef tangent_bound(problem, snapshot):
    cdef double above = snapshot.value - declared(problem).least_value
    cdef double gap = ProxGap(problem, snapshot.point, snapshot.gradient).least(above, False)
    return None if problem.has_intercept or gap == INFINITY else snapshot.objective - gap


cdef quadratic_bound(problem, snapshot):
    """The dual point is t (s - mean s), and mean ‖s‖²/2 is f."""
    gradient, mean = centred_gradient(problem, snapshot)
    cdef double shift = mean.dot(mean) / 2, value = snapshot.value
    cdef double gap = ProxGap(problem, snapshot.point, gradient).least(max(value - shift, 0.0), True)
    return None if gap == INFINITY else snapshot.objective - (gap + shift)


cdef from_derivatives(problem, snapshot, double wanted, run):
    # The gap is the loss's share plus the penalty's. The second is cheap, and is all of it if s is kept.
    gaps = penalty_gaps(problem, snapshot.point, snapshot.gradient)
    if not gaps:
        return None
    if not problem.has_intercept:
        best = min(gaps, key=gaps.get)
        if best == 1:
            return snapshot.objective - gaps[1.0]
        return dual_value(problem, snapshot, DualPoint(), snapshot.gradient, [best], run)
    if min(gaps.values()) > wanted:
        return -INFINITY
    bound = by_a_shift(problem, snapshot, run)
    return bound if bound > -INFINITY else from_a_pass(problem, snapshot, run)


cdef tuple centred_gradient(problem, snapshot):
    """Under an intercept, the gradient of the derivatives less their mean, and that mean."""
    cdef const double[::1] means = design_of(problem).means
    if means is None:
        return snapshot.gradient, snapshot.gradient[:0]
    gradient = np.array(snapshot.gradient, dtype=np.float64)
    cdef double[::1] g = gradient
    cdef Py_ssize_t j, c, d = means.shape[0], k = g.shape[0] // (d + 1)
    for c in range(k):
        for j in range(d):
            g[j * k + c] -= means[j] * g[d * k + c]
    return gradient, gradient[d * k:]


cdef by_a_shift(problem, snapshot, run):
    """Derivatives that all but sum to zero can be shifted with no pass, if that leaves them in bounds."""
    gradient, mean = centred_gradient(problem, snapshot)
    cdef double imbalance = np.abs(mean).max(), size = derivative_size(problem, snapshot)
    if not imbalance <= SLIGHT * size:
        return -INFINITY
    s = DualPoint(shift=mean if imbalance > BALANCED[1] * size else None)
    return dual_value(problem, snapshot, s, gradient, penalty_gaps(problem, snapshot.point, gradient), run)


cdef from_a_pass(problem, snapshot, run):
    s = DualPoint().balanced(problem, snapshot, run) if problem.has_intercept else DualPoint()
    if s is None:
        return -INFINITY
    gradient = s.gradient(problem, snapshot, run)
    return dual_value(problem, snapshot, s, gradient, penalty_gaps(problem, snapshot.point, gradient), run)


cdef dual_value(problem, snapshot, s, gradient, scales, run):
    """The best of the dual values at these multiples of s, rounded down."""
    cdef double penalty, value, best = -INFINITY
    pull, scales = -problem.coefficients(gradient), list(scales)
    for scale, conjugate in zip(scales, s.conjugates(problem, snapshot, scales, run).tolist()):
        penalty = problem.prox.conjugate(scale * pull)
        value = -conjugate - penalty - ROUNDING * fabs(penalty)
        best = max(best, value) if isfinite(value) else best
    return best
