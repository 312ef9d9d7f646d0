from compopt.newton._models cimport QuadraticModel

cdef enum:
    # The sweeps that an extrapolation combines. Fitted to correlated lassos and group lassos.
    DEPTH = 8


cdef class Sweeps:
    cdef readonly QuadraticModel model
    cdef readonly object point
    cdef readonly double error
    cdef readonly Py_ssize_t count
    cdef double[::1] x, trial, step, after
    cdef double[:, ::1] ends, moves, states
    cdef double overlaps[DEPTH][DEPTH]
    cdef Py_ssize_t size, recorded, partial
    cdef bint keeps_states

    # Step through the non-zero blocks, or all. Returns an estimate of the duality gap that they had.
    # `trial` holds x as it was.
    cdef double sweep(self, bint everything) noexcept nogil
    # R(trial) - R(x). There may be no model yet.
    cdef double penalty_change(self, const double* trial) noexcept nogil

    # Move x to `trial` if that is no worse. Unless `has_state`, the model's state there is worked out.
    cdef bint accept(self, bint has_state) noexcept nogil
    cdef void extrapolate(self) noexcept nogil
