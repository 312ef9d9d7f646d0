# The compiled side of a Rule: an inner loop over the rows a_i of a LinearProblem.
#
# A flat point has `size` doubles: d × k coefficients in C order, then k intercepts if there are any. An array
# over the batch has batch_size × k. The subclass owns both kinds, and no two arguments of a call may overlap.
#
# None of these methods returns a status. If a loss or a prox fails, it is not called again, the loop ends
# with that step, and `take` raises what it raised.

# Every module that cimports this file looks this name up when it is imported, so one that was built
# for another layout is refused before it can run.
cdef int compopt_rule_abi_1


cdef class Steps:
    cdef readonly Py_ssize_t size, batch_size, n_outputs
    cdef object _owner
    cdef void* _handle

    # To define: one step, on a batch that has just been drawn. Returns 0, or -1 on failure.
    cdef int step(self) noexcept nogil

    # The number of the batch's row i, for 0 <= i < batch_size. It indexes `problem.targets`,
    # `problem.weights` and any table of the subclass. Under a sampling distribution a row may come twice.
    cdef Py_ssize_t row(self, Py_ssize_t i) noexcept nogil

    # The factor that keeps a mean over the batch unbiased: 1 / (n q) for a row that is drawn with chance q.
    cdef double importance(self, Py_ssize_t i) noexcept nogil

    # out[i] = a_i·x + c for each row of the batch, at a flat point (x, c).
    cdef void multiply(self, const double* point, double* out) noexcept nogil

    # Replace those products by the loss's derivatives, each times its row's sample weight and importance,
    # over batch_size. The problem's offset is added first. A row of no weight gets 0, even if it overflows.
    cdef void differentiate(self, double* products) noexcept nogil

    # Add factors[i] (a_i, 1) to a flat point for each row of the batch. This is the transpose of `multiply`,
    # so the three in turn add an unbiased estimate of ∇f.
    cdef void add_rows(self, const double* factors, double* out) noexcept nogil

    # point <- prox(point - h slope), as `problem.prox_step` with the plan's step size and metric.
    cdef void descend(self, double* point, const double* slope) noexcept nogil
