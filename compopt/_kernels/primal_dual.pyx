"""The primal-dual step, for terms whose L is a sparse matrix. `Splitting.stepper` has the formulas."""

from compopt.prox.base cimport Prox

import numpy as np


cdef class Rows:
    """A CSR matrix whose rows are too short for the loops of `Lines` to pay."""

    cdef const double[::1] values
    cdef const Py_ssize_t[::1] indices, starts

    def __init__(self, matrix):
        self.values = np.append(matrix.data, 0.0)  # never empty, so that it has an address
        self.indices = np.append(matrix.indices, 0).astype(np.intp)
        self.starts = matrix.indptr.astype(np.intp)

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef const double* values = &self.values[0]
        cdef const Py_ssize_t* indices = &self.indices[0]
        cdef const Py_ssize_t* starts = &self.starts[0]
        cdef Py_ssize_t i, at
        cdef double total
        for i in range(self.starts.shape[0] - 1):
            total = 0
            for at in range(starts[i], starts[i + 1]):
                total += values[at] * x[indices[at]]
            out[i] = total


cdef class ScaledProx:
    """A prox with the ratios of its steps, which are all the same unless it is scalable."""

    cdef Prox prox
    cdef const double[::1] ratios
    cdef double[::1] steps, work
    cdef double factor  # that of `steps`
    cdef Py_ssize_t k
    cdef bint scaled

    def __init__(self, prox, shape, ratios):
        self.prox, self.k = prox._for_kernels(shape), len(ratios) // shape[0]
        self.ratios, self.scaled = ratios[::self.k].copy(), np.ptp(ratios) > 0
        self.steps, self.work = np.zeros(shape[0]), np.empty(prox.work_size(shape[0], self.k) + 1)

    cdef int apply(self, double* z, double factor) except -1:
        cdef Py_ssize_t i, d = self.ratios.shape[0]
        cdef int status
        with nogil:
            if self.scaled and factor != self.factor:
                self.factor = factor
                for i in range(d):
                    self.steps[i] = factor * self.ratios[i]
            if self.scaled:
                status = self.prox.apply_scaled(z, d, self.k, &self.steps[0], &self.work[0])
            else:
                status = self.prox.apply(z, d, self.k, factor * self.ratios[0], &self.work[0])
        return self.prox._check(status)


cdef class Stepper:
    """Takes steps in place, on arrays whose sizes `Splitting` has checked."""

    cdef Rows forward, backward
    cdef ScaledProx direct
    cdef list terms
    cdef double[::1] multipliers, pull, ahead, image
    cdef const double[::1] scales, rates, inverse_scales, inverse_rates

    def __init__(self, terms, spans, matrix, multipliers, scales, rates):
        self.forward, self.backward, self.multipliers = Rows(matrix), Rows(matrix.T.tocsr()), multipliers
        self.scales, self.rates, self.inverse_scales, self.inverse_rates = scales, rates, 1 / scales, 1 / rates
        ratios = np.concatenate([scales, self.inverse_rates])
        (self.direct, _), *self.terms = [
            (ScaledProx(term.prox, term.shape, ratios[span]), span.start - len(scales))
            for term, span in zip(terms, spans)
        ]
        self.pull, self.ahead = np.empty((2, len(scales)))
        self.image = np.empty(len(rates) + 1)
        self.backward.multiply(&self.multipliers[0] + <Py_ssize_t>len(scales), &self.pull[0])

    def __call__(self, double[::1] point, const double[::1] slope, double step, Py_ssize_t sweeps=1):
        cdef Py_ssize_t i, start, _sweep, size = self.scales.shape[0], count = self.rates.shape[0]
        if point.shape[0] < size or slope.shape[0] < size or sweeps < 1:
            raise ValueError(f"a step needs a sweep, and a flat point and slope of at least {size} entries")
        cdef double[::1] x = point, r = self.multipliers, pull = self.pull, y = self.ahead, z = self.image
        cdef double* u = &r[0] + size
        cdef const double[::1] scales = self.scales, inverse_scales = self.inverse_scales
        cdef const double[::1] rates = self.rates, inverse_rates = self.inverse_rates
        cdef double inverse = 1 / step
        cdef ScaledProx term
        with nogil:
            for i in range(size):
                x[i] -= step * scales[i] * slope[i]
                y[i] = x[i] - step * scales[i] * (r[i] + pull[i])
        for _sweep in range(sweeps):
            with nogil:
                self.forward.multiply(&y[0], &z[0])
                for i in range(count):
                    z[i] += step * inverse_rates[i] * u[i]
                    u[i] = z[i]
            for term, start in self.terms:
                term.apply(&z[start], step)
            with nogil:
                for i in range(count):
                    u[i] = inverse * rates[i] * (u[i] - z[i])
                self.backward.multiply(u, &pull[0])
                for i in range(size):
                    y[i] = x[i] - step * scales[i] * pull[i]
                    r[i] = y[i]
            self.direct.apply(&y[0], step)
        with nogil:
            for i in range(size):
                r[i], x[i] = inverse * inverse_scales[i] * (r[i] - y[i]), y[i]
