cdef class NewtonLoop:
    # Flat: the coefficients, then an intercept for each output. `slopes` is the gradient of f `here`.
    cdef double[::1] here, slopes, step, trial
    cdef Py_ssize_t size
    # f here, and its rounding error. A row's curvature is raised by `damping` times the mean.
    cdef double value, rounding, damping

    # Step until the point is solved, and say whether it is.
    cdef int run_steps(self) except -1 nogil
    # Move along `step` as far as descends enough, and return the share of the way.
    cdef double search(self, Py_ssize_t trials) except -1 nogil
    cdef void shorten(self, double length) noexcept nogil

    # A subclass defines the rest, which differs with the forms of the data and of the Hessian.
    cdef int is_solved(self, Py_ssize_t step) except -1 nogil
    # Set `trial` to about the minimiser of the model, and `step` to the move. True if it is only a guess.
    cdef int propose(self) except -1 nogil
    # Decide what to keep after a step of this length. True if the loop is to give up.
    cdef int review(self, double length) except -1 nogil
    # f, and R less its value here, at `trial`, which is this share of the way.
    cdef double trial_value(self, double length) except? -1 nogil
    cdef double penalty_change(self) noexcept nogil
    # `here` has moved to the last trial, so bring `slopes` and `rounding` along.
    cdef int accept(self) except -1 nogil
    cdef int is_late(self) except -1 nogil
