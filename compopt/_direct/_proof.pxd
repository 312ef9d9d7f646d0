from compopt._direct._fits cimport Fit
from compopt._duality._gap cimport TangentGap


cdef class NetGap(TangentGap):
    cdef Fit fit
    # The elastic net of each entry, at a strength of 1.
    cdef const double[::1] l1, l2, lower, upper
    cdef double strength
    # The entries that R leaves free.
    cdef Py_ssize_t[::1] free
    cdef readonly Py_ssize_t n_free
    # The tangents at the anchors: their slopes, each followed by its value at the origin.
    cdef double[:, ::1] anchors, system
    cdef double[::1] pull, balance, shares, probe
    cdef int[::1] pivots
    cdef bint is_anchored
    cdef double conditioning, steepness
    # For a column that the fit lacks, the last proof's slope is within this times its size of the gradient's.
    cdef double slack

    cdef double value_at(self, const double* x) noexcept nogil
    # The gap at x, of whose f these are the value, gradient and noise. Unless `is_proof`, the free entries'
    # slopes are taken for zero.
    cdef double gap(
        self, const double* x, double value, const double* gradient, double noise, bint is_proof
    ) except? -1 nogil
    cdef double mix(self, const double* x, double value, const double* gradient) noexcept nogil
    cdef void level(self, const double* slope, double* shares) noexcept nogil
    # Take tangents around x, where f is `value`. It says whether they serve.
    cdef int anchor(self, const double* x, double value) except -1 nogil
    cdef int try_anchors(self, const double* x, double length) except -1 nogil
