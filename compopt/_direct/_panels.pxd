from compopt.matrix.lines cimport Lines
from compopt._parallel.team cimport Part


cdef class Clock:
    cdef object run
    cdef double work

    # Count some multiply-adds. Now and then it hears Ctrl-C, and raises if the run's time is up.
    cdef int spend(self, double work) except -1 nogil


cdef class Panels:
    cdef Lines lines
    cdef bint by_columns
    cdef const double* values  # those of a dense array of float64, which are read in place; otherwise NULL
    cdef readonly Py_ssize_t n, d, count
    # The columns of a panel: those of X, the intercept's ones if there is one, and any extra.
    cdef readonly Py_ssize_t width
    cdef const double[::1] centres, scales, extra
    cdef const Py_ssize_t[::1] listed
    cdef object memory
    cdef double* kept
    cdef Py_ssize_t n_kept

    # Panel number `index`. It is written to `buffer` unless it is among those that are kept.
    cdef const double* panel(self, Py_ssize_t index, double* buffer) noexcept nogil
    cdef void fill(self, Py_ssize_t index, double* out) noexcept nogil
    # The numbers that such a buffer must hold.
    cdef Py_ssize_t buffer_size(self) noexcept nogil
    # Run a job over all the panels, each of which takes `work` multiply-adds.
    cdef int sweep(self, Part task, void* job, double work, Py_ssize_t parts, Clock clock) except -1 nogil
    cdef Py_ssize_t parts_for(self, double work, Py_ssize_t n_threads) noexcept nogil
    cdef add_up(
        self, Part function, const double[::1] weights, const Py_ssize_t[::1] labels, Py_ssize_t n_labels,
        Py_ssize_t size, double row_work, run
    )
