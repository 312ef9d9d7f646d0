from compopt.newton._entries cimport EntrySweeps


cdef class Support:
    cdef double[::1] packed, ridges, slopes, direction, sines, cosines
    cdef Py_ssize_t[::1] members, free
    cdef unsigned char[::1] is_member
    cdef readonly Py_ssize_t count
    cdef Py_ssize_t cursor  # the next variable to admit, in a solve that takes several calls
    cdef double dependent
    cdef bint repeatable, is_fresh

    cdef bint run(self, EntrySweeps sweeps, double budget) except -1 nogil
    cdef int reserve(self, Py_ssize_t size, Py_ssize_t count) except -1 with gil
    cdef void factorise(self, EntrySweeps sweeps, int count) noexcept nogil
    cdef void admit(self, EntrySweeps sweeps, Py_ssize_t v) noexcept nogil
    cdef bint descend(self, EntrySweeps sweeps, double limit) noexcept nogil
    cdef Py_ssize_t first_kink(self, EntrySweeps sweeps, Py_ssize_t count, double* length) noexcept nogil
    cdef void advance(
        self, EntrySweeps sweeps, Py_ssize_t count, double length, Py_ssize_t blocker
    ) noexcept nogil
    cdef void drop(self, EntrySweeps sweeps, Py_ssize_t position) noexcept nogil
