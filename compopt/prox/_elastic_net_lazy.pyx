"""Many elastic-net steps on one coordinate, in closed form.

With a fixed gradient g, a step is x <- clip(β soft(x - h g, h l1)), where β = 1/(1 + r) and r = h l2.
Away from zero and the bounds it is x <- β (x - c) with c = h (g ± l1), and t such steps give
x - (r x + c)(β + … + β^t). The map is monotone, so a path has at most two such stretches.
"""

from libc.math cimport fabs, floor, log1p

from compopt._simd cimport expm1_reduced, prefetch, vector_exp, vectorised
from compopt.prox.base cimport CatchUp

import numpy as np


cdef struct Constants:
    double step, threshold, r, beta, log_growth, inverse_r, lower, upper


cdef inline double one_step(double moved, const Constants* p) noexcept nogil:
    return clip(p.beta * soft(moved, p.threshold), p.lower, p.upper)


cdef inline double geometric(double t, const Constants* p) noexcept nogil:
    """β + … + β^t."""
    if p.r == 0:
        return t
    cdef double decay = t * p.log_growth
    return p.inverse_r * (-expm1_reduced(-decay) if decay < 0.34 else 1 - vector_exp(-decay))


cdef inline double sum_of_geometrics(double t, const Constants* p) noexcept nogil:
    """geometric(1) + … + geometric(t), by its series where the closed form cancels."""
    cdef double r = p.r
    if (t + 2) * r > 1e-3:
        return (t - geometric(t, p)) * p.inverse_r
    return t * (t + 1) / 2 * (1 - (t + 2) * r / 3 * (1 - (t + 3) * r / 4 * (1 - (t + 4) * r / 5)))


cdef inline double steps_within(double distance, double most, const Constants* p) noexcept nogil:
    """The largest t in [0, most] with geometric(t) <= distance."""
    cdef double t = floor(distance if p.r == 0 else -log1p(-distance * p.r) / p.log_growth)
    return max(t, 0.0) if t < most else most


cdef inline double many_steps(
    double x, double drift, double t, double* total, const Constants* p
) noexcept nogil:
    """x after t steps with h g = drift. Adds each iterate to `total`, unless that is NULL."""
    cdef double moved, speed, end, lower, upper, stretch
    while t > 0:
        moved = x - drift
        if fabs(moved) > p.threshold:
            lower = max(p.lower, 0.0) if moved > 0 and p.threshold > 0 else p.lower
            upper = min(p.upper, 0.0) if moved < 0 and p.threshold > 0 else p.upper
            speed = p.r * x + drift + (p.threshold if moved > 0 else -p.threshold)
            stretch = t
            end = x - speed * geometric(t, p)
            if end < lower or end > upper:
                stretch = steps_within((x - (lower if end < lower else upper)) / speed, t - 1, p)
                end = x - speed * geometric(stretch, p)
            if total != NULL:
                total[0] += stretch * x - speed * sum_of_geometrics(stretch, p)
            x, t = end, t - stretch
            if t == 0:
                break
        # At a kink, take one plain step. If it goes nowhere, neither do the rest.
        end = one_step(x - drift, p)
        stretch = t if end == x or end != end else 1
        if total != NULL:
            total[0] += stretch * end
        x, t = end, t - stretch
    return x


cdef inline double settle(double x, double drift, double t, const Constants* p) noexcept nogil:
    """As `many_steps`, without its unpredictable branches unless the path goes right through zero."""
    cdef double reach = geometric(t, p)
    cdef double centre = x - (p.r * x + drift) * reach
    cdef double end = soft(centre, p.threshold * reach)
    if (x * end <= 0) & (x * drift > 0) & (fabs(drift) > p.threshold) & (p.threshold > 0):
        return many_steps(x, drift, t, NULL, p)
    return clip(end, p.lower, p.upper)


cdef inline void advance_feature(
    double* values, double* totals, Py_ssize_t k, double now, const Constants* p
) noexcept nogil:
    cdef double behind = now - values[3 * k], drift, x
    cdef Py_ssize_t c
    if behind == 0:
        return
    values[3 * k] = now
    for c in range(k):
        drift = p.step * values[k + c]
        x = one_step(values[c] - drift - p.step * values[2 * k + c], p)
        values[2 * k + c] = 0
        if totals == NULL:
            values[c] = settle(x, drift, behind - 1, p)
        else:
            totals[c] += x
            values[c] = many_steps(x, drift, behind - 1, totals + c, p)


cdef vectorised advance_all(
    double* state, double* totals, const Py_ssize_t* features, Py_ssize_t count, Py_ssize_t k, double now,
    const Constants* constants, bint varies
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef Constants common = constants[0]
    if count < 1000:  # a row, and not the last sweep over all features
        for i in range(count):
            prefetch(state + (3 * k + 1) * features[i])
    if k == 1 and totals == NULL and not varies:
        for i in range(count):
            advance_feature(state + 4 * features[i], NULL, 1, now, &common)
        return
    for i in range(count):
        j = features[i]
        advance_feature(
            state + (3 * k + 1) * j, totals + j * k if totals != NULL else NULL, k, now,
            constants + j * varies
        )


cdef class ElasticNetCatchUp(CatchUp):
    cdef const double[:, ::1] constants  # one row of Constants a feature, or one for all

    def __init__(self, steps, l1, l2, weights, lower, upper):
        r = steps * l2 * weights
        r[r < 1e-100] = 0
        columns = [steps, steps * l1 * weights, r, 1 / (1 + r), np.log1p(r), 1 / np.maximum(r, 1e-100)]
        self.constants = np.column_stack(np.broadcast_arrays(*columns, lower, upper))

    cdef void advance(
        self, double* state, double* totals, const Py_ssize_t* features, Py_ssize_t count, Py_ssize_t k,
        double now
    ) noexcept nogil:
        advance_all(
            state, totals, features, count, k, now, <const Constants*>&self.constants[0, 0],
            self.constants.shape[0] > 1
        )
