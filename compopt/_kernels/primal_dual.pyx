"""The primal-dual step, for terms whose L is a sparse matrix. `Splitting.stepper` has the formulas."""

from compopt.prox.base cimport Prox

import numpy as np


cdef class Rows:
    """A CSR matrix whose rows are too short for the loops of `Lines` to pay. Most often each is a pair."""

    cdef const double[::1] values
    cdef const Py_ssize_t[::1] indices, starts
    cdef bint in_pairs

    def __init__(self, matrix):
        self.values = np.append(matrix.data, 0.0)  # never empty, so that it has an address
        self.indices = np.append(matrix.indices, 0).astype(np.intp)
        self.starts, self.in_pairs = matrix.indptr.astype(np.intp), (np.diff(matrix.indptr) == 2).all()

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef const double* a = &self.values[0]
        cdef const Py_ssize_t* j = &self.indices[0]
        cdef Py_ssize_t i, at
        cdef double total
        if self.in_pairs:
            for i in range(self.starts.shape[0] - 1):
                out[i] = a[2 * i] * x[j[2 * i]] + a[2 * i + 1] * x[j[2 * i + 1]]
            return
        for i in range(self.starts.shape[0] - 1):
            total = 0
            for at in range(self.starts[i], self.starts[i + 1]):
                total += a[at] * x[j[at]]
            out[i] = total

    cdef void add_transposed(self, const double* u, double* out) noexcept nogil:
        cdef const double* a = &self.values[0]
        cdef const Py_ssize_t* j = &self.indices[0]
        cdef Py_ssize_t i, at
        cdef double factor
        for i in range(self.starts.shape[0] - 1):
            factor = u[i]
            if self.in_pairs:
                out[j[2 * i]] += a[2 * i] * factor
                out[j[2 * i + 1]] += a[2 * i + 1] * factor
            else:
                for at in range(self.starts[i], self.starts[i + 1]):
                    out[j[at]] += a[at] * factor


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

    cdef Rows rows
    cdef ScaledProx direct
    cdef list terms
    cdef double[::1] multipliers, pull, ahead, image, kept
    cdef const double[::1] scales, rates, inverse_scales, inverse_rates

    def __init__(self, terms, spans, matrix, multipliers, scales, rates):
        self.rows, self.multipliers = Rows(matrix), multipliers
        self.scales, self.inverse_scales = scales, 1 / scales
        self.rates, self.inverse_rates = rates, 1 / rates
        ratios = np.concatenate([scales, self.inverse_rates])
        (self.direct, _), *self.terms = [
            (ScaledProx(term.prox, term.shape, ratios[span]), span.start - len(scales))
            for term, span in zip(terms, spans)
        ]
        self.pull, self.ahead = np.zeros((2, len(scales)))
        self.image, self.kept = np.empty((2, len(rates) + 1))
        self.rows.add_transposed(&self.multipliers[0] + self.scales.shape[0], &self.pull[0])

    def __call__(self, double[::1] point, const double[::1] slope, double step, double relaxation=1):
        cdef Py_ssize_t i, start, size = self.scales.shape[0], count = self.rates.shape[0]
        if point.shape[0] < size or slope.shape[0] < size:
            raise ValueError(f"the point and the slope must be flat, with at least {size} entries")
        cdef double[::1] x = point, r = self.multipliers, pull = self.pull
        cdef double[::1] y = self.ahead, z = self.image, kept = self.kept
        cdef double* u = &r[0] + size
        cdef const double[::1] scales = self.scales, inverse_scales = self.inverse_scales
        cdef const double[::1] rates = self.rates, inverse_rates = self.inverse_rates
        cdef double inverse = 1 / step, extra = relaxation - 1
        cdef ScaledProx term
        with nogil:
            for i in range(size):
                y[i] = x[i] - step * scales[i] * (slope[i] + r[i] + pull[i])
            self.rows.multiply(&y[0], &z[0])
            for i in range(count):
                z[i] += step * inverse_rates[i] * u[i]
                kept[i] = z[i]
        for term, start in self.terms:
            term.apply(&z[start], step)
        with nogil:
            for i in range(count):
                u[i] = relaxation * inverse * rates[i] * (kept[i] - z[i]) - extra * u[i]
            for i in range(size):
                r[i], pull[i] = relaxation * slope[i] + extra * (r[i] + pull[i]), 0
            self.rows.add_transposed(u, &pull[0])
            for i in range(size):
                x[i] -= step * scales[i] * (r[i] + pull[i])
                r[i] = x[i]
        self.direct.apply(&x[0], step)
        with nogil:
            for i in range(size):
                r[i] = inverse * inverse_scales[i] * (r[i] - x[i])
