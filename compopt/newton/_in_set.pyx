"""Newton steps in the features of the set. They read its columns, and not the rest of X."""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from compopt.matrix._selection cimport Selection
from compopt.newton._loop cimport NewtonLoop
from compopt.newton._sweeps cimport Sweeps

import numpy as np

from compopt.newton._hessians import WeightedHessian, hessian_in
from compopt.newton._working_set import Point

# A model is minimised until its error is at most this share of that at its start.
cdef double FORCING = 0.1
# A Hessian is kept while each step leaves at most the first share of the error, and starts from an error
# below the second share of f. Fitted to logistic paths.
cdef double CONTRACTION = 0.1, NEAR = 0.1
# One whose Gram matrix cost over so many steps need only contract as much in proportionally more steps, up
# to the second number of times more. A step costs the third number of multiply-adds beside its columns.
cdef double CHEAP = 5, MOST_LENIENT = 3, STEP_OVERHEAD = 3e5
# While features wait outside the set, it is solved only to this share of the first error.
cdef double ROUGH = 1e-2
# The relative rounding error of f.
cdef double ROUNDING = 1e-14


cdef class LeastSquares:
    """A descent under a quadratic term, which is its own model. The gradient is given if it is known."""

    cdef readonly object point
    cdef object hessian, start, intercept_gradient, run
    #: Its gradient until there is one. It serves each descent in turn.
    cdef object model

    def __init__(self, term, space, point, gradient, run):
        if gradient is None:
            fit = InSet(term, space, point, None, run)
            gradient = Point(fit.gradient, fit.intercept_gradient)
        self.hessian, self.run = least_squares_hessian(term, space), run
        self.model = self.hessian.reduce(gradient.x, gradient.intercept)
        self.point, self.start, self.intercept_gradient = point, point, gradient.intercept

    def descend(self, subproblem, double target, bint rough, forecast):
        """Move `point` until its gap within the set is about `target`. The subproblem starts from it."""
        subproblem.use(self.hessian, self.model)
        if rough:
            target = max(target, ROUGH * subproblem.probe())
        # Under any other term, the next model would undo what the radii have gained.
        subproblem.minimise(target, forecast, subproblem.penalty.radii(subproblem.sweeps))
        x = subproblem.point.reshape(self.start.x.shape)
        shift = self.hessian.intercept_step(self.intercept_gradient, x - self.start.x)
        self.point, self.model = Point(x, self.start.intercept + shift), subproblem.sweeps.model
        count_step(self.run)


def least_squares_hessian(term, space):
    if space.hessian is None:
        has_intercept = space.design.means is not None
        space.hessian = WeightedHessian(space.columns, has_intercept, term._shares, term.n_outputs)
    return space.hessian


cdef count_step(run):
    run.options["newton_steps"] = run.options.get("newton_steps", 0) + 1


cdef class InSet(NewtonLoop):
    """The same for any term, through a series of models. Its arrays have a column for each output."""

    cdef readonly object point, gradient, intercept_gradient
    cdef object term, space, run, subproblem, retired, x, intercept, margins, trial_margins, trial_derivatives
    cdef Selection columns
    cdef Sweeps sweeps
    cdef double[::1] z, trial_z, by_output
    cdef Py_ssize_t n, k
    cdef bint has_intercept, rough
    cdef double target, error, previous

    def __init__(self, term, space, point, gradient, run):
        self.term, self.space, self.columns, self.point, self.run = term, space, space.columns, point, run
        self.n, self.k, self.has_intercept = term.n_samples, term.n_outputs, space.design.means is not None
        table = np.concatenate([point.x, point.intercept.reshape(1, -1)])
        super().__init__(table.reshape(-1))
        slopes = np.asarray(self.slopes).reshape(table.shape)
        self.x, self.intercept = table[:len(point.x)], table[len(point.x)]
        self.gradient, self.intercept_gradient = slopes[:len(point.x)], slopes[len(point.x)]
        self.margins = np.ascontiguousarray(self.columns.multiply(self.x, self.intercept))
        if term.offset is not None:
            self.margins += term.offset
        self.trial_margins = np.empty_like(self.margins)
        self.z, self.trial_z = self.margins.reshape(-1), self.trial_margins.reshape(-1)
        self.by_output = np.zeros(self.n * self.k)
        self.value = self.trial_value(0)
        self.accept()

    def descend(self, subproblem, double target, bint rough, forecast):
        self.subproblem, self.sweeps = subproblem, subproblem.sweeps
        self.target, self.rough, self.previous = target, rough, INFINITY
        if (guess := forecast()) is not None:
            subproblem.point[:] = guess.x.ravel()
            self.take_step(guess.intercept - self.intercept)
            self.search(1)
        elif self.columns.sparse:  # off a path a Hessian seldom lasts long enough to repay it
            subproblem.advance = 0.0
        self.run_steps()
        self.point = Point(self.x.copy(), self.intercept.copy())

    cdef int is_solved(self, Py_ssize_t step) except -1 with gil:
        hessian = self.space.hessian = self.space.hessian or self.new_hessian()
        self.subproblem.use(hessian, hessian.reduce(self.gradient, self.intercept_gradient))
        self.error = self.subproblem.probe() + hessian.intercept_error(self.intercept_gradient, self.value)
        if self.error <= self.target:
            return True
        if self.rough and not step:
            self.target = max(self.target, ROUGH * self.error)
        return False

    cdef int propose(self) except -1 with gil:
        cdef double forcing = min(FORCING, sqrt(self.error / (fabs(self.value) + self.error)))
        self.subproblem.minimise(max(self.target / 2, forcing * self.error))
        move = self.subproblem.point.reshape(self.x.shape) - self.x
        self.take_step(self.space.hessian.intercept_step(self.intercept_gradient, move))
        return False

    cdef take_step(self, const double[::1] shift):
        """Aim at the point of the sweeps, which go back to `here`, and by `shift` in the intercept."""
        cdef Py_ssize_t v, count = self.size - self.k
        for v in range(count):
            self.trial[v], self.sweeps.x[v] = self.sweeps.x[v], self.here[v]
            self.step[v] = self.trial[v] - self.here[v]
        for v in range(self.k):
            self.trial[count + v], self.step[count + v] = self.here[count + v] + shift[v], shift[v]
        with nogil:
            self.columns.product(&self.step[0], &shift[0], self.k, &self.by_output[0])

    cdef int review(self, double length) except -1 with gil:
        hessian = self.space.hessian
        count_step(self.run)
        cdef double expense = hessian.paid / (CHEAP * (self.subproblem.residual_sweep + STEP_OVERHEAD))
        cdef double contraction = CONTRACTION ** (1 / min(max(expense, 1), MOST_LENIENT))
        if length < 1 or self.error > min(contraction * self.previous, NEAR * fabs(self.value)):
            self.space.hessian, self.retired = None, hessian
        self.previous = self.error
        return False

    cdef new_hessian(self):
        found, shares = self.term.hessian(self.margins), self.term._shares
        sizes = self.k, self.damping, self.space.capacity
        hessian = hessian_in(self.columns, self.has_intercept, found, shares, *sizes, self.run)
        is_plain = type(hessian) is WeightedHessian and type(self.retired) is WeightedHessian
        # Where the loss is quadratic, the old factors still serve.
        return self.retired if is_plain and np.array_equal(hessian.weights, self.retired.weights) else hessian

    cdef double trial_value(self, double length) except? -1 with gil:
        cdef Py_ssize_t i, c, n = self.n, k = self.k
        for c in range(k):
            for i in range(n):
                self.trial_z[i * k + c] = self.z[i * k + c] + length * self.by_output[c * n + i]
        value, self.trial_derivatives = self.term.evaluate(self.trial_margins)
        return value

    cdef double penalty_change(self) noexcept nogil:
        return self.sweeps.penalty_change(&self.trial[0])

    cdef int accept(self) except -1 with gil:
        cdef const double[:, :] derivatives = self.trial_derivatives
        cdef Py_ssize_t i, c, n = self.n, k = self.k, count = self.size - k
        cdef double total
        if derivatives.shape[0] != n or derivatives.shape[1] != k:
            raise ValueError(f"a data term's derivatives must have the shape of its margins, {(n, k)}")
        if self.sweeps is not None:
            memcpy(&self.sweeps.x[0], &self.here[0], count * sizeof(double))
        with nogil:
            memcpy(&self.z[0], &self.trial_z[0], n * k * sizeof(double))
            for c in range(k):
                total = 0
                for i in range(n):
                    self.by_output[c * n + i], total = derivatives[i, c], total + derivatives[i, c]
                self.slopes[count + c] = total if self.has_intercept else 0
            self.columns.transposed_product(&self.by_output[0], k, &self.slopes[0])
        self.rounding = ROUNDING * fabs(self.value)
        self.run.passes += self.columns.count / <double>self.space.design.matrix.d
        return 0

    cdef int is_late(self) except -1 with gil:
        return self.run.expired()
