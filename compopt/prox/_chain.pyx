"""A prox that is one prox after another."""

from compopt.prox.base cimport Prox


cdef class Chain(Prox):
    """first + second, where the second prox keeps the first's subgradients (Yu, 2013). Both are compiled."""

    cdef readonly Prox first, second

    def __init__(self, first, second):
        self.first, self.second = first, second

    def __call__(self, x):
        return self.first(x) + self.second(x)

    def check_shape(self, shape):
        self.first.check_shape(shape)
        self.second.check_shape(shape)

    def work_size(self, d, k):
        return max(self.first.work_size(d, k), self.second.work_size(d, k))

    cdef int apply(self, double* z, Py_ssize_t d, Py_ssize_t k, double step, double* work) noexcept nogil:
        return self.first.apply(z, d, k, step, work) or self.second.apply(z, d, k, step, work)

    cdef int apply_scaled(
        self, double* z, Py_ssize_t d, Py_ssize_t k, const double* steps, double* work
    ) noexcept nogil:
        return self.first.apply_scaled(z, d, k, steps, work) or self.second.apply_scaled(z, d, k, steps, work)
