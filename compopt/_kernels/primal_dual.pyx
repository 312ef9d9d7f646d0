"""The primal-dual step, for terms whose L is a sparse matrix. `Splitting.stepper` has the formulas."""

from libc.string cimport memcpy, memset

from compopt._kernels.model cimport Batch, BatchModel, new_batch
from compopt._simd cimport vectorised
from compopt._vectors cimport axpy
from compopt.prox.base cimport Prox

import numpy as np

from compopt.matrix._blocks import padded, part_buffers

# Pairs are taken as runs, with no index for each, if the mean run has this many rows.
cdef Py_ssize_t LEAST_RUN = 8


cdef class Rows:
    """A CSR matrix whose rows are too short for the loops of `Lines` to pay. Most often each is a pair.

    In a run of pairs, each row is the last moved on by one column, as in the differences along an axis.
    """

    cdef const double[::1] values
    cdef const Py_ssize_t[::1] indices, starts
    cdef const Py_ssize_t[::1] runs  # the first row of each, and the end
    cdef bint in_pairs

    def __init__(self, matrix):
        self.values = np.append(matrix.data, 0.0)  # never empty, so that it has an address
        self.indices = np.append(matrix.indices, 0).astype(np.intp)
        self.starts, self.in_pairs = matrix.indptr.astype(np.intp), (np.diff(matrix.indptr) == 2).all()
        self.runs = None
        if self.in_pairs:
            columns, values = matrix.indices.reshape(-1, 2), matrix.data.reshape(-1, 2)
            breaks = ((np.diff(columns, axis=0) != 1) | (np.diff(values, axis=0) != 0)).any(axis=1)
            runs = np.flatnonzero(np.concatenate([[True], breaks, [True]]))
            self.runs = runs if LEAST_RUN * len(runs) <= len(columns) else None

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef const double* a = &self.values[0]
        cdef const Py_ssize_t* j = &self.indices[0]
        cdef Py_ssize_t i, at
        cdef double total
        if self.runs is not None:
            for i in range(self.runs.shape[0] - 1):
                at = self.runs[i]
                mix_pairs(a + 2 * at, j + 2 * at, x, self.runs[i + 1] - at, out + at)
            return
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
        if self.runs is not None:
            for i in range(self.runs.shape[0] - 1):
                at = self.runs[i]
                add_pairs(a + 2 * at, j + 2 * at, u + at, self.runs[i + 1] - at, out)
            return
        for i in range(self.starts.shape[0] - 1):
            factor = u[i]
            if self.in_pairs:
                out[j[2 * i]] += a[2 * i] * factor
                out[j[2 * i + 1]] += a[2 * i + 1] * factor
            else:
                for at in range(self.starts[i], self.starts[i + 1]):
                    out[j[at]] += a[at] * factor


cdef vectorised mix_pairs(
    const double* a, const Py_ssize_t* j, const double* x, Py_ssize_t count, double* out
) noexcept nogil:
    cdef double first = a[0], second = a[1]
    cdef const double* left = x + j[0]
    cdef const double* right = x + j[1]
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = first * left[i] + second * right[i]


cdef vectorised add_pairs(
    const double* a, const Py_ssize_t* j, const double* u, Py_ssize_t count, double* out
) noexcept nogil:
    axpy(a[0], u, out + j[0], count)
    axpy(a[1], u, out + j[1], count)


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
    cdef Py_ssize_t size, count  # the coefficients, and the rows of L

    def __init__(self, terms, spans, matrix, multipliers, scales, rates):
        self.rows, self.multipliers = Rows(matrix), multipliers
        self.size, self.count = len(scales), len(rates)
        ratios, rates = np.concatenate([scales, 1 / rates]), np.append(rates, 1.0)  # it needs an address
        self.scales, self.inverse_scales = scales, 1 / scales
        self.rates, self.inverse_rates = rates, 1 / rates
        (self.direct, _), *self.terms = [
            (ScaledProx(term.prox, term.shape, ratios[span]), span.start - len(scales))
            for term, span in zip(terms, spans)
        ]
        self.pull, self.ahead = np.zeros((2, len(scales)))
        self.image, self.kept = np.empty((2, len(rates)))
        self.rows.add_transposed(&self.multipliers[0] + self.scales.shape[0], &self.pull[0])

    def __call__(self, double[::1] point, const double[::1] slope, double step, double relaxation=1):
        if point.shape[0] < self.size or slope.shape[0] < self.size:
            raise ValueError(f"the point and the slope must be flat, with at least {self.size} entries")
        self.take(&point[0], &slope[0], step, relaxation)

    def sample(self, BatchModel model, double[::1] point, const double[::1] gradient, reference, rows, plan):
        """Step on mS2GD's estimate from each batch of the rows, for a snapshot's gradient and derivatives."""
        cdef Py_ssize_t b = plan.batch_size, parts = model.parts_for(b), k = model.k, j, c, _
        cdef const Py_ssize_t[::1] listed = padded(rows)
        cdef double[:, ::1] scratch = np.empty((3, b * k)), sums = part_buffers(parts, model.size)
        cdef Batch batch = new_batch(listed, None, b, reference, scratch)
        cdef const double[::1] centres = plan.metric.centres
        cdef double step = plan.step_size, intercept_step = step * plan.metric.intercept_scale
        cdef double* x = &point[0]
        cdef double* v = &sums[0, 0]
        cdef int status
        for _ in range(len(rows) // b):
            with nogil:
                memcpy(v, &gradient[0], model.size * sizeof(double))
                for j in range(1, parts):
                    memset(&sums[j, 0], 0, model.size * sizeof(double))
                status = model.add_gradient(batch, x, v, sums.shape[1], parts)
                batch.rows += b
                for c in range(k * model.intercept):  # the step is that of the centred columns
                    x[self.size + c] -= intercept_step * v[self.size + c]
                    for j in range(0 if centres is None else model.d):
                        v[j * k + c] -= centres[j] * v[self.size + c]
                        x[self.size + c] += centres[j] * x[j * k + c]
            model.loss._check(status)
            self.take(x, v, step, 1)
            for c in range(0 if centres is None else k * model.intercept):
                for j in range(model.d):
                    x[self.size + c] -= centres[j] * x[j * k + c]

    cdef int take(self, double* x, const double* v, double step, double relaxation) except -1:
        cdef Py_ssize_t start, size = self.size, count = self.count
        cdef double* r = &self.multipliers[0]
        cdef double* pull = &self.pull[0]
        cdef double* z = &self.image[0]
        cdef ScaledProx term
        with nogil:
            look_ahead(x, v, r, pull, &self.scales[0], step, relaxation, size, &self.ahead[0])
            self.rows.multiply(&self.ahead[0], z)
            shift(z, r + size, &self.inverse_rates[0], step, count, &self.kept[0])
        for term, start in self.terms:
            term.apply(z + start, step)
        with nogil:
            ascend(r + size, &self.kept[0], z, &self.rates[0], step, relaxation, count)
            memset(pull, 0, size * sizeof(double))
            self.rows.add_transposed(r + size, pull)
            descend(x, r, pull, &self.scales[0], step, size)
        self.direct.apply(x, step)
        with nogil:
            find_pull(r, x, &self.inverse_scales[0], 1 / step, size)
        return 0


cdef vectorised look_ahead(
    const double* x, const double* v, double* r, const double* pull, const double* scales, double step,
    double relaxation, Py_ssize_t size, double* out
) noexcept nogil:
    """The point at which L is applied. r becomes the slope of the primal step, but for the new Lᵀu."""
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = x[i] - step * scales[i] * (v[i] + r[i] + pull[i])
    for i in range(size):
        r[i] = relaxation * v[i] + (relaxation - 1) * (r[i] + pull[i])


cdef vectorised shift(
    double* z, const double* u, const double* inverse_rates, double step, Py_ssize_t count, double* kept
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        z[i] += step * inverse_rates[i] * u[i]
        kept[i] = z[i]


cdef vectorised ascend(
    double* u, const double* kept, const double* z, const double* rates, double step, double relaxation,
    Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    cdef double factor = relaxation / step
    for i in range(count):
        u[i] = factor * rates[i] * (kept[i] - z[i]) - (relaxation - 1) * u[i]


cdef vectorised descend(
    double* x, double* r, const double* pull, const double* scales, double step, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        x[i] -= step * scales[i] * (r[i] + pull[i])
        r[i] = x[i]


cdef vectorised find_pull(
    double* r, const double* x, const double* inverse_scales, double inverse, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        r[i] = inverse * inverse_scales[i] * (r[i] - x[i])
