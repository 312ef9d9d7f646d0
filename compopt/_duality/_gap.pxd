cdef struct Tolerances:
    # On a reported gap, on the error, and on the error while the run still makes progress.
    double reported, promise, aim


cpdef Tolerances tolerances(
    double tol, double objective, double value, double unexplained, double origin, double rounding
) noexcept nogil


cdef class TangentGap:
    # R(x), and g·x for the slope g of a tangent of f.
    cdef double penalty, along

    # R(x) + R*(-t g) + t g·x. At t = 1 it bounds P(x) - P*, since f lies above its tangent.
    cdef double share(self, double scale) except? -1 nogil
    # The gap, where f is `above` its least value by so much at x.
    cdef double least(self, double above, bint is_quadratic) except? -1 nogil

    # A subclass defines R*(-t g), and the t that brings -g into its domain.
    cdef double conjugate(self, double scale) except? -1 nogil
    cdef double dual_scale(self) except? -1 nogil
