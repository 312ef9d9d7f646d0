from compopt.matrix.lines cimport Lines
from compopt.loss.base cimport Loss


# Rows of a mini-batch, and what their derivatives are compared with.
cdef struct Batch:
    const Py_ssize_t* rows
    const double* importance  # NULL for 1
    Py_ssize_t count
    double scale
    const double* reference  # n × k derivatives at the snapshot, or NULL for 0
    double* derivatives  # count × k, filled in
    double* factors  # count × k, filled in
    double* targets  # count, scratch


# A job for the threads. Part p adds to the numbers at sums + p·pitch.
cdef struct Sweep:
    void* model
    double* point
    double* sums
    Py_ssize_t pitch
    Batch batch  # for a mini-batch; the rest is for a snapshot
    bint at_zero
    double* derivatives
    double* curvatures
    double* scratch  # block × (k + 1) for each part


cdef class BatchModel:
    cdef Lines rows
    cdef Loss loss
    cdef const double[::1] y
    cdef const double[::1] weight_array
    cdef const double* weights  # NULL for 1
    cdef const double[:, ::1] offset_array
    cdef const double* offset  # n × k, added to the margins; NULL for 0
    cdef Py_ssize_t k, d, size, block
    cdef readonly Py_ssize_t n_threads
    cdef bint intercept
    cdef readonly bint compiled

    cdef Py_ssize_t parts_for(self, Py_ssize_t count) noexcept nogil
    cdef int differences(self, Batch batch, const double* intercept, double* intercept_sum) noexcept nogil
    cdef int add_gradient(
        self, Batch batch, double* point, double* sums, Py_ssize_t pitch, Py_ssize_t parts
    ) noexcept nogil
    cdef int add_part(self, Batch batch, double* point, double* out) noexcept nogil
    cdef int evaluate_part(
        self, Sweep* sweep, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil


cdef inline Batch part_of(Batch batch, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t k) noexcept nogil:
    batch.rows += start
    batch.count = stop - start
    if batch.importance != NULL:
        batch.importance += start
    batch.derivatives += start * k
    batch.factors += start * k
    batch.targets += start
    return batch


cdef inline Batch new_batch(
    const Py_ssize_t[::1] rows, const double[::1] importance, Py_ssize_t count,
    const double[:, ::1] reference, double[:, ::1] scratch
) noexcept:
    """The first `count` rows. `scratch` is 3 × (count·k); `importance` and `reference` may be None."""
    cdef Batch batch = Batch(
        &rows[0], NULL, count, 1.0 / count, NULL, &scratch[0, 0], &scratch[1, 0], &scratch[2, 0]
    )
    if importance is not None:
        batch.importance = &importance[0]
    if reference is not None:
        batch.reference = &reference[0, 0]
    return batch
