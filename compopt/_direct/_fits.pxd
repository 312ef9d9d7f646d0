from compopt._direct._panels cimport Clock

cdef enum Curvature:
    # The part of the Hessian that an evaluation forms.
    NONE, INTERCEPTS, WHOLE


cdef class Fit:
    # A point has k numbers for each column, the intercept's last.
    cdef readonly Py_ssize_t size, k
    cdef readonly bint has_intercept, is_quadratic
    cdef double[:, ::1] hessian
    # The root mean square of each column, or a bound on it.
    cdef const double[::1] spreads
    # The least that f can be, and f at the origin.
    cdef double floor, origin
    # What the Hessian costs, in evaluations.
    cdef double hessian_cost
    cdef public double passes
    #: A flat point that is worth trying at each strength, or None.
    cdef public const double[:, ::1] guesses
    cdef Clock clock
    # Of the last evaluation: the error of f, that of a slope for each unit of its column's spread, and the
    # root mean square of the loss's derivatives.
    cdef double rounding, noise, steepness

    cdef double evaluate(
        self, const double* x, double* gradient, Curvature wanted, double damping
    ) except? -1 nogil
    # The loss of the held-out rows at the point that was last evaluated, which is x.
    cdef double held_out(self, const double* x) noexcept nogil
    # A bound on the root mean square of the terms that a margin sums.
    cdef double terms(self, const double* x) noexcept nogil
