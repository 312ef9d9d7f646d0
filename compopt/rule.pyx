"""The base class of compiled inner loops. It stands between a plugin and the kernels, which may change."""

from cpython.exc cimport PyErr_CheckSignals

from compopt._kernels.model cimport Batch, BatchModel, new_batch
from compopt.matrix.lines cimport Table
from compopt._simd cimport vectorised
from compopt.prox.base cimport Prox

import numpy as np

from compopt import _costs
from compopt.matrix._blocks import padded, slice_rows
from compopt._memory import as_floats
from compopt.errors import check_count, check_number
from compopt.problem._parts import draws, kernel_model
from compopt.problem import LinearProblem
from compopt.problem._iterates import ridge_strength
from compopt.problem._linear import SLICE_COST, SLICE_ROWS
from compopt.problem._metric import DiagonalMetric

__all__ = ["Steps"]

compopt_rule_abi_1 = 1


cdef class Steps:
    """Steps(problem, plan, run)\n--\n
    An inner loop on a linear model, in Cython, on one thread.

    A subclass defines `step` of rule.pxd, from the other methods there. Make one for each epoch.

    Parameters
    ----------
    problem : LinearProblem
    plan : Plan
        It gives the batches, the step size and the metric, which must be diagonal.
    run : Run

    Attributes
    ----------
    size : int
        The length of a flat point.
    batch_size, n_outputs : int
        The shape of an array over a batch.
    """

    def __init__(self, problem, plan, run):
        if not isinstance(problem, LinearProblem):
            raise TypeError(
                f"compiled steps need a LinearProblem, not a {type(problem).__name__}: "
                "add 'data' to the solver's needs"
            )
        self._owner = _Loop(problem, plan, run)
        self._handle = <void*>self._owner
        self.size, self.batch_size, self.n_outputs = problem.size, plan.batch_size, problem.n_outputs

    def take(self, count):
        """Draw batches, and call `step` on each. Their rows are added to `run.passes`, once each.

        Parameters
        ----------
        count : int
            The number of steps.

        Returns
        -------
        int
            How many were taken: fewer than `count` if the run's time is up.
        """
        if self._owner is None:
            raise TypeError(f"{type(self).__name__}.__init__ must call Steps.__init__")
        cdef _Loop loop = self._owner
        cdef Py_ssize_t i, steps, taken = 0
        cdef int status = 0
        count = check_count("count", count, least=0)
        for rows, importance in draws(loop.problem, loop.plan, count, loop.slice_length, loop.run):
            steps = len(rows) // self.batch_size
            loop.load(rows, importance)
            with nogil:
                for i in range(steps):
                    if i:
                        loop.next_batch()
                    status = self.step()
                    if status or loop.loss_status or loop.descent.status:
                        break
            loop.model.loss._check(loop.loss_status)
            loop.descent.prox._check(loop.descent.status)
            if status:
                raise RuntimeError(f"{type(self).__name__} failed, or does not define step")
            taken += steps
            loop.run.passes += len(rows) / loop.problem.n_samples
            PyErr_CheckSignals()
        return taken

    cdef int step(self) noexcept nogil:
        return -1

    cdef Py_ssize_t row(self, Py_ssize_t i) noexcept nogil:
        return (<_Loop>self._handle).batch.rows[i]

    cdef double importance(self, Py_ssize_t i) noexcept nogil:
        cdef const double* factors = (<_Loop>self._handle).batch.importance
        return 1 if factors == NULL else factors[i]

    cdef void multiply(self, const double* point, double* out) noexcept nogil:
        (<_Loop>self._handle).multiply(point, out)

    cdef void differentiate(self, double* products) noexcept nogil:
        (<_Loop>self._handle).differentiate(products)

    cdef void add_rows(self, const double* factors, double* out) noexcept nogil:
        (<_Loop>self._handle).add_rows(factors, out)

    cdef void descend(self, double* point, const double* slope) noexcept nogil:
        (<_Loop>self._handle).descent.apply(point, slope)


cdef class _Loop:
    """What the handle of a `Steps` points to. Its batch is valid at all times, and starts as row 0."""

    cdef object problem, plan, run, slice_length
    cdef BatchModel model
    cdef _Descent descent
    cdef Batch batch
    cdef object drawn  # keeps the batch's arrays alive
    cdef double[:, ::1] scratch
    cdef double[:, ::1] intercept  # zeros, since `multiply` has added it, and a sum that is not wanted
    cdef int loss_status

    def __init__(self, problem, plan, run):
        b, k = check_count("batch_size", plan.batch_size), problem.n_outputs
        self.problem, self.plan, self.run, self.model = problem, plan, run, kernel_model(problem, run)
        self.descent = _Descent(problem, check_number("step_size", plan.step_size), plan.metric)
        self.scratch, self.intercept = np.empty((3, b * k)), np.zeros((2, k))
        self.load(np.zeros(b, dtype=np.intp), None)
        cost = _costs.dense_update(problem.size, separable=False, compiled=problem.prox._compiled)
        cost += 0 if self.model.compiled else _costs.BRIDGED_CALL
        # A step may read its rows several times.
        self.slice_length = min(slice_rows(self.model.rows, k) // 8, int(b * SLICE_COST / cost), SLICE_ROWS)

    cdef int load(self, rows, importance) except -1:
        """Go to the first of some batches that lie end to end."""
        self.drawn = padded(rows), importance
        self.batch = new_batch(self.drawn[0], importance, self.plan.batch_size, None, self.scratch)
        return 0

    cdef inline void next_batch(self) noexcept nogil:
        self.batch.rows += self.batch.count
        if self.batch.importance != NULL:
            self.batch.importance += self.batch.count

    cdef inline void multiply(self, const double* point, double* out) noexcept nogil:
        cdef Py_ssize_t i, c, k = self.model.k
        self.model.rows.dots(self.batch.rows, self.batch.count, Table(<double*>point, k, k), out)
        if self.model.intercept:
            for i in range(self.batch.count):
                for c in range(k):
                    out[i * k + c] += point[self.model.d * k + c]

    cdef inline void differentiate(self, double* products) noexcept nogil:
        if not self.loss_status:
            self.batch.factors = products
            self.loss_status = self.model.differences(
                self.batch, &self.intercept[0, 0], &self.intercept[1, 0]
            )

    cdef inline void add_rows(self, const double* factors, double* out) noexcept nogil:
        cdef Py_ssize_t i, c, k = self.model.k
        self.model.rows.add(self.batch.rows, self.batch.count, <double*>factors, Table(out, k, k))
        if self.model.intercept:
            for i in range(self.batch.count):
                for c in range(k):
                    out[self.model.d * k + c] += factors[i * k + c]


cdef vectorised subtract(
    double* x, const double* slope, double step, double factor, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        x[j] = factor * (x[j] - step * slope[j])


cdef vectorised subtract_scaled(
    double* x, const double* slope, const double* steps, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(count):
        x[j] -= steps[j] * slope[j]


cdef class _Descent:
    """`DiagonalMetric.descend`, in place."""

    cdef Prox prox
    cdef Py_ssize_t d, k, intercepts
    cdef bint scaled, centred
    cdef double intercept_step
    cdef double shrink  # the prox of a plain L2 penalty, which needs no sweep of its own; otherwise 0
    cdef const double[::1] steps, flat_steps, centres
    cdef double[::1] work, before, centred_slope
    cdef int status

    def __init__(self, problem, double step_size, metric):
        if not isinstance(metric, DiagonalMetric):
            raise ValueError(
                "compiled steps need a diagonal metric: leave 'preconditioning' out of the rule's supports"
            )
        self.d, self.k = d, k = problem.shape[0], problem.n_outputs
        self.scaled, self.centred = np.ndim(metric.scales) > 0, metric.centres is not None
        if self.scaled and (np.shape(metric.scales) != (d,) or not problem.prox.scalable):
            raise ValueError(f"the metric must have one scale or, if the prox is scalable, {d} of them")
        if self.centred and (np.shape(metric.centres) != (d,) or not problem.has_intercept):
            raise ValueError(f"the metric must have no centres or, under an intercept, {d} of them")
        self.steps = as_floats(step_size * metric.scales)
        self.flat_steps = np.repeat(self.steps, k) if k > 1 else self.steps
        self.intercepts, self.intercept_step = problem.size - d * k, step_size * metric.intercept_scale
        self.prox = problem.prox._for_kernels(problem.shape)
        self.work = np.empty(problem.prox.work_size(d, k) + 1)
        if (l2 := ridge_strength(problem.prox)) is not None:
            self.shrink = 1 / (1 + self.steps[0] * l2)
        if self.centred:
            self.centres = as_floats(metric.centres)
            self.before, self.centred_slope = np.empty((2, d * k))

    cdef void apply(self, double* x, const double* slope) noexcept nogil:
        cdef Py_ssize_t j, c, d = self.d, k = self.k
        if self.status:
            return
        subtract(x + d * k, slope + d * k, self.intercept_step, 1, self.intercepts)
        if self.centred:
            for c in range(k):
                for j in range(d):
                    self.before[j * k + c] = x[j * k + c]
                    self.centred_slope[j * k + c] = slope[j * k + c] - self.centres[j] * slope[d * k + c]
            slope = &self.centred_slope[0]
        if self.scaled:
            subtract_scaled(x, slope, &self.flat_steps[0], d * k)
            self.status = self.prox.apply_scaled(x, d, k, &self.steps[0], &self.work[0])
        elif self.shrink:
            subtract(x, slope, self.steps[0], self.shrink, d * k)
        else:
            subtract(x, slope, self.steps[0], 1, d * k)
            self.status = self.prox.apply(x, d, k, self.steps[0], &self.work[0])
        if self.centred:
            for c in range(k):
                x[d * k + c] -= self.centred_shift(x, c)

    cdef inline double centred_shift(self, const double* x, Py_ssize_t c) noexcept nogil:
        """What the move of the coefficients has added to the intercept of the centred columns."""
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.d):
            total += self.centres[j] * (x[j * self.k + c] - self.before[j * self.k + c])
        return total
