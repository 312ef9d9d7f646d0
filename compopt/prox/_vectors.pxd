# Small routines that several proxes share.

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport NAN, fabs, isfinite, sqrt


cdef inline void fill(double* z, Py_ssize_t size, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        z[i] = value


cdef inline bint spoil_unless_finite(double* z, Py_ssize_t size) noexcept nogil:
    """If z holds a NaN or an inf, make all of it NaN, which a solver sees as divergence, and say so."""
    cdef Py_ssize_t i
    for i in range(size):
        if not isfinite(z[i]):
            fill(z, size, NAN)
            return True
    return False


cdef inline double smallest(const double* z, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    cdef double least = z[0]
    for i in range(size):
        least = min(least, z[i])
    return least


cdef inline double max_norm(const double* z, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    cdef double top = 0
    for i in range(size):
        top = max(top, fabs(z[i]))
    return top


cdef inline double l2_norm(const double* z, Py_ssize_t size) noexcept nogil:
    """Accurate even where the squares overflow or underflow."""
    cdef Py_ssize_t i
    cdef double top, total = 0
    if size == 1:
        return fabs(z[0])
    for i in range(size):
        total += z[i] * z[i]
    if not (total < 1e-280 or total > 1e280):
        return sqrt(total)
    top, total = max_norm(z, size), 0
    if top == 0 or not isfinite(top):
        return top
    for i in range(size):
        total += (z[i] / top) * (z[i] / top)
    return top * sqrt(total)


cdef inline double secular_root(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    """The least t >= 0 with ‖a / (t + b)‖ <= 1, for a >= 0 and b >= 0.

    The reciprocal of that norm is concave in t, so Newton's method on it climbs to the root from below.
    """
    cdef Py_ssize_t i, _iteration
    cdef double inverse, term, slope, move, t = 0, total = 0, moment = 0
    for i in range(size):
        t = max(t, a[i] - b[i])
        total += a[i] * a[i]
        moment += a[i] * a[i] * b[i]
    if 1e-200 < min(total, moment) and max(total, moment) < 1e200:
        # Jensen's inequality gives a start that is nearly the root unless b varies widely.
        t = max(t, (1 - 4 * DBL_EPSILON) * sqrt(total) - moment / total)
    for _iteration in range(200):
        total = slope = 0
        for i in range(size):
            inverse = 1 / max(t + b[i], DBL_MIN)
            term = (a[i] * inverse) * (a[i] * inverse)
            total += term
            slope += term * inverse
        if not total > 1 + 4 * DBL_EPSILON:
            break
        move = (sqrt(total) - 1) * total / slope
        t += move
        if not move > 1e-9 * t:  # the error that remains is of order move² / t
            break
    return t
