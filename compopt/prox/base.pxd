# The compiled side of a Prox. The point z is d × k in C order: d features, and k outputs of the loss.
# A Prox keeps no state between calls, because several threads may share it.

# Every module that cimports this file looks this name up when it is imported, so one that was built
# for another layout is refused before it can run.
cdef int compopt_prox_abi_1


cdef class Prox:
    # Replace z by the prox of step·R at z. `work` holds work_size(d, k) doubles. Returns 0, or -1 on failure.
    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil

    # Optional, announced by `scalable`: the minimiser of R(x) + Σ_j ‖x_j - z_j‖² / (2 steps[j]).
    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil

    cdef int _check(self, int status) except -1


# The lazy form of a separable Prox, for fixed step sizes.
#
# Feature j owns 3k + 1 doubles at state + j (3k + 1): k values, k gradients, k pending terms, and a stamp,
# the number of steps that its values have taken. `advance` takes the listed features to step `now`, by
#     value <- prox(value - step (gradient + pending))
# and clears `pending` after the first of these steps. Unless `totals` (d × k) is NULL, it adds to it the
# value after each step.
cdef class CatchUp:
    cdef void advance(
        self, double* state, double* totals, const Py_ssize_t* features, Py_ssize_t count, Py_ssize_t k,
        double now
    ) noexcept nogil
