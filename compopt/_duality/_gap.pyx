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
from compopt.problem._linear_base import LinearBase
from compopt.problem._parts import design_of, term_of
from compopt.problem._rounding import derivative_size

# A shift of the derivatives by this share of their size is too slight to spoil the bound.
cdef double SLIGHT = 1e-9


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
    """R(x) + R*(-t g) + t g·x by t, for t = 1 and for the prox's `dual_scale`, where it is finite.

    At t = 1 it bounds P(x) - P*, since f lies above its tangent. Otherwise it is R's share of a gap.
    """
    prox, pull = problem.prox, -problem.coefficients(gradient)
    cdef const double[::1] x = as_floats(point), g = as_floats(gradient)
    cdef double penalty = problem.penalty(point), along = dot(&x[0], &g[0], pull.size)
    cdef double gap = penalty + float(prox.conjugate(pull)) + along, scale = prox.dual_scale(pull)
    gaps = {1.0: gap} if isfinite(gap) else {}
    if 0 < scale < 1:
        gap = penalty + float(prox.conjugate(scale * pull)) + scale * along
        if isfinite(gap):
            gaps[scale] = gap
    return gaps


def with_own_dual(problem, snapshot):
    """The snapshot with the solver's dual point in place of its derivatives."""
    if np.shape(snapshot.dual) != (problem.n_samples, problem.n_outputs) or "data" not in problem.abilities:
        raise ValueError("a snapshot's dual point must have the shape of its derivatives, n × k")
    return dataclasses.replace(snapshot, derivatives=as_floats(snapshot.dual), dual=None)


cdef tangent_bound(problem, snapshot):
    """f is above both its tangent and its least value, and so above any average of the two."""
    cdef double t, gap, least = INFINITY, above = snapshot.value - declared(problem).least_value
    for t, gap in penalty_gaps(problem, snapshot.point, snapshot.gradient).items():
        least = min(least, gap + (0 if t == 1 else (1 - t) * above))
    return None if problem.has_intercept or least == INFINITY else snapshot.objective - least


cdef quadratic_bound(problem, snapshot):
    """Under the squared loss the dual point t (s - mean s) has a closed form, since mean ‖s‖²/2 is f."""
    gradient, mean = centred_gradient(problem, snapshot)
    cdef double t, gap, least = INFINITY, shift = mean.dot(mean) / 2, value = snapshot.value
    for t, gap in penalty_gaps(problem, snapshot.point, gradient).items():
        least = min(least, gap + (1 - t) * (1 - t) * max(value - shift, 0.0) + shift)
    return None if least == INFINITY else snapshot.objective - least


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
