from compopt.prox.base cimport Prox


cdef class Norm(Prox):
    pass
