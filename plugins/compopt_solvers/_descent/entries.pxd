from compopt_solvers._descent.sweeps cimport Sweeps


cdef class EntrySweeps(Sweeps):
    cdef const double[::1] l1, l2, lower, upper
