from compopt.newton._sweeps cimport Sweeps


cdef class EntrySweeps(Sweeps):
    cdef double[::1] l1, l2, lower, upper
    cdef bint left_face  # whether the last sweep took a variable to or from a kink or a bound


cdef inline bint is_free(EntrySweeps sweeps, Py_ssize_t v) noexcept nogil:
    return sweeps.lower[v] < sweeps.x[v] < sweeps.upper[v] and (sweeps.x[v] != 0 or sweeps.l1[v] == 0)
