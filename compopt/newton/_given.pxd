from compopt.newton._entries cimport EntrySweeps
from compopt.newton._support cimport Support


cdef class GivenMatrix:
    # They hold the point and the penalty's terms.
    cdef EntrySweeps sweeps
    cdef Support support
    cdef const double[:, ::1] matrix
    cdef double[::1] diagonal, slopes
    cdef object run

    # The matrix or the l2 terms have changed.
    cdef void renew(self) noexcept nogil
    # Move the point of the sweeps, at which the gradient is `slopes`, to the minimum.
    cdef int solve(self) except -1 nogil
