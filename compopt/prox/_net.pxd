# One entry of an elastic net: l1 |x| + l2 x²/2, for lower <= x <= upper.

from libc.math cimport INFINITY, fabs

from compopt._vectors cimport soft


cdef inline double entry_value(double x, double l1, double l2) noexcept nogil:
    return fabs(x) * (l1 + 0.5 * l2 * fabs(x))


cdef inline double entry_conjugate(double v, double l1, double l2, double lower, double upper) noexcept nogil:
    """It is inf or NaN outside its domain."""
    cdef double excess = soft(v, l1), x = excess / l2 if excess != 0 else 0
    x = lower if x < lower else upper if x > upper else x
    return x * v - entry_value(x, l1, l2) if excess == excess else excess


cdef inline double entry_pull(double v, double lower, double upper) noexcept nogil:
    """The size of v, unless a bound holds against it."""
    return fabs(v) if (upper == INFINITY if v > 0 else lower == -INFINITY) else 0


cdef inline double scale_within(double ratio) noexcept nogil:
    """What brings a dual point inside, when the largest pull is this many times l1."""
    return 1.0 if ratio < 1 else (1 - 1e-15) / ratio
