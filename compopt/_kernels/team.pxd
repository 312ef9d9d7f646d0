cdef int team_size(Py_ssize_t parts) noexcept nogil
