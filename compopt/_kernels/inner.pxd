from compopt._kernels.model cimport Batch, BatchModel
from compopt.matrix.lines cimport Table, Lines
from compopt._parallel.team cimport Part

cdef enum:
    LOSS_FAILED = -1
    PROX_FAILED = -2


cdef class Iterate:
    cdef BatchModel model
    cdef Lines rows
    cdef Py_ssize_t d, k
    cdef double taken
    cdef const double[::1] steps
    cdef double intercept_step
    cdef double[:, ::1] intercept  # its value, its gradient, and the batch's term
    cdef double[::1] totals  # the sum of the iterates, if their average is wanted
    cdef bint averaging
    cdef Batch batch  # the one whose derivatives the threads are finding
    cdef double[:, ::1] intercept_terms  # one for each of those threads

    cdef int differences(self, Batch batch) noexcept nogil
    cdef int differences_of(self, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop) noexcept nogil
    cdef void step_intercept(self) noexcept nogil
    cdef void refresh(self, Batch batch) noexcept nogil

    # What a form defines.
    cdef int step(self, Batch batch) noexcept nogil
    cdef void shift_gradient(self, Batch batch) noexcept nogil
    cdef object coefficients(self)
    cdef object slopes(self)
    cdef int check(self, int status) except -1


cdef class Ranges:
    cdef Lines pieces
    cdef Py_ssize_t parts, threads, k, width, count, pending
    cdef const Py_ssize_t* next_rows
    cdef Py_ssize_t[:, ::1] listed
    cdef double[:, ::1] partial
    cdef double[::1] factors

    cdef void read(self, Part work, void* iterate, Batch batch, double* products) noexcept nogil
    cdef void hold(self, Batch batch) noexcept nogil
    cdef void add_pending(self, Py_ssize_t part, Table target) noexcept nogil
    cdef const Py_ssize_t* list_next(self, Py_ssize_t part) noexcept nogil


cdef inline void multiply(double* numbers, Py_ssize_t count, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        numbers[i] *= factor


cdef void add_multiple(double* out, const double* terms, double factor, Py_ssize_t n) noexcept nogil
