"""The proximal Newton loop, in the features of the set. It reads their columns, and not the rest of X."""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from compopt._vectors cimport dot
from compopt.matrix._selection cimport Selection
from compopt.newton._sweeps cimport Sweeps

import numpy as np

from compopt.newton._hessians import WeightedHessian, hessian_in
from compopt.newton._working_set import Point

# The most steps for one penalty, and the most trials of one's length.
cdef Py_ssize_t MOST_STEPS = 30, MOST_TRIALS = 100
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
# A row's curvature is raised to a share of the mean. The share stays within these bounds, and is multiplied
# or divided by the last number as steps are cut or not. Otherwise a flat loss gives an endless step.
cdef double LEAST_DAMPING = 1e-10, MOST_DAMPING = 1e-2, DAMPING_FACTOR = 1e3
# Goldstein's shares of the predicted decrease. A step must achieve the first. One that was cut is too short
# if it achieves the second: it has not reached the curvature that cut it, which the next model would lack.
cdef double SUFFICIENT = 1e-4, TOO_SHORT = 0.7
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
            fit = NewtonLoop(term, space, point, None, run)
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


cdef class NewtonLoop:
    """The same for any term, through a series of models. Its arrays have a column for each output."""

    cdef readonly object point, gradient, intercept_gradient
    cdef object term, space, run, retired, x, intercept, margins, trial_margins, trial_derivatives
    cdef Selection columns
    cdef double[::1] here, level, slopes, level_slopes, z, trial_z, by_output, step, trial
    cdef Py_ssize_t n, k, size
    cdef bint has_intercept
    cdef double value, damping

    def __init__(self, term, space, point, gradient, run):
        self.term, self.space, self.columns, self.point, self.run = term, space, space.columns, point, run
        self.n, self.k, self.size = term.n_samples, term.n_outputs, point.x.size
        self.has_intercept, self.damping = space.design.means is not None, LEAST_DAMPING
        self.x, self.intercept = point.x.copy(), point.intercept.copy()
        self.gradient, self.intercept_gradient = np.empty_like(self.x), np.zeros(self.k)
        self.margins = np.ascontiguousarray(self.columns.multiply(self.x, self.intercept))
        if term.offset is not None:
            self.margins += term.offset
        self.trial_margins = self.margins.copy()
        self.here, self.level, self.z = self.x.reshape(-1), self.intercept, self.margins.reshape(-1)
        self.slopes, self.level_slopes = self.gradient.reshape(-1), self.intercept_gradient
        self.trial_z, self.by_output = self.trial_margins.reshape(-1), np.empty(self.n * self.k)
        self.step, self.trial = np.empty(self.size), np.empty(self.size)
        self.value = self.trial_value()
        self.differentiate()

    def descend(self, subproblem, double target, bint rough, forecast):
        cdef double error, length, forcing, expense, contraction, previous = INFINITY
        cdef Py_ssize_t step
        space, x, guess = self.space, subproblem.point.reshape(self.x.shape), forecast()
        if guess is not None:
            x[:] = guess.x
            self.search(subproblem.sweeps, guess.intercept - self.intercept, 1)
        elif self.columns.sparse:  # off a path a Hessian seldom lasts long enough to repay it
            subproblem.advance = 0.0
        for step in range(MOST_STEPS):
            hessian = space.hessian = space.hessian or self.new_hessian()
            subproblem.use(hessian, hessian.reduce(self.gradient, self.intercept_gradient))
            error = subproblem.probe() + hessian.intercept_error(self.intercept_gradient, self.value)
            if error <= target:
                break
            target = max(target, ROUGH * error) if rough and not step else target
            forcing = min(FORCING, sqrt(error / (fabs(self.value) + error)))
            subproblem.minimise(max(target / 2, forcing * error))
            shift = hessian.intercept_step(self.intercept_gradient, x - self.x)
            length = self.search(subproblem.sweeps, shift, MOST_TRIALS)
            count_step(self.run)
            expense = hessian.paid / (CHEAP * (subproblem.residual_sweep + STEP_OVERHEAD))
            contraction = CONTRACTION ** (1 / min(max(expense, 1), MOST_LENIENT))
            if length < 1 or error > min(contraction * previous, NEAR * fabs(self.value)):
                space.hessian, self.retired = None, hessian
            if (not length and self.damping == MOST_DAMPING) or self.run.expired():
                break
            self.damping *= DAMPING_FACTOR if length < 1 else 1 / DAMPING_FACTOR
            self.damping, previous = min(max(self.damping, LEAST_DAMPING), MOST_DAMPING), error
        self.point = Point(self.x.copy(), self.intercept.copy())

    cdef new_hessian(self):
        found, shares = self.term.hessian(self.margins), self.term._shares
        sizes = self.k, self.damping, self.space.capacity
        hessian = hessian_in(self.columns, self.has_intercept, found, shares, *sizes, self.run)
        is_plain = type(hessian) is WeightedHessian and type(self.retired) is WeightedHessian
        # Where the loss is quadratic, the old factors still serve.
        return self.retired if is_plain and np.array_equal(hessian.weights, self.retired.weights) else hessian

    cdef double search(self, Sweeps sweeps, const double[::1] shift, Py_ssize_t trials) except -1:
        """Move toward the point of the sweeps, and by `shift` in the intercept, as far as descends enough.

        The sweeps are left at the new point. Returns its share of the way.
        """
        cdef Py_ssize_t v, trial
        cdef double good = 0, length = 1, bad = 1, value, rise, slope
        for v in range(self.size):
            self.step[v], self.trial[v], sweeps.x[v] = sweeps.x[v] - self.here[v], sweeps.x[v], self.here[v]
        with nogil:
            self.columns.product(&self.step[0], &shift[0], self.k, &self.by_output[0])
        rise = sweeps.penalty_change(&self.trial[0])
        slope = dot(&self.slopes[0], &self.step[0], self.size) + dot(&self.level_slopes[0], &shift[0], self.k)
        slope = min(slope + rise, 0.0)
        for trial in range(trials):
            if trial:
                length = (good + bad) / 2
                self.shorten(length)
                rise = sweeps.penalty_change(&self.trial[0])
            self.set_trial_margins(length)
            value = self.trial_value()
            rise += value - self.value
            if rise <= SUFFICIENT * length * slope + ROUNDING * fabs(self.value):
                good = length
                if not trial or rise >= TOO_SHORT * length * slope:
                    break
            else:
                bad = length
            if self.run.expired():
                break
        if not good:
            return 0.0
        if good != length:
            self.shorten(good)
            self.set_trial_margins(good)
            value = self.trial_value()
        for v in range(self.size):
            self.here[v] = sweeps.x[v] = self.trial[v]
        for v in range(self.k):
            self.level[v] += good * shift[v]
        memcpy(&self.z[0], &self.trial_z[0], self.n * self.k * sizeof(double))
        self.value = value
        self.differentiate()
        return good

    cdef void shorten(self, double length) noexcept:
        cdef Py_ssize_t v
        for v in range(self.size):
            self.trial[v] = self.here[v] + length * self.step[v]

    cdef void set_trial_margins(self, double length) noexcept:
        cdef Py_ssize_t i, c, n = self.n, k = self.k
        for c in range(k):
            for i in range(n):
                self.trial_z[i * k + c] = self.z[i * k + c] + length * self.by_output[c * n + i]

    cdef double trial_value(self) except? -1:
        value, self.trial_derivatives = self.term.evaluate(self.trial_margins)
        return value

    cdef differentiate(self):
        """Set the gradient, at the trial margins."""
        cdef const double[:, :] derivatives = self.trial_derivatives
        cdef Py_ssize_t i, c, n = self.n, k = self.k
        cdef double total
        if derivatives.shape[0] != n or derivatives.shape[1] != k:
            raise ValueError(f"a data term's derivatives must have the shape of its margins, {(n, k)}")
        with nogil:
            for c in range(k):
                total = 0
                for i in range(n):
                    self.by_output[c * n + i], total = derivatives[i, c], total + derivatives[i, c]
                self.level_slopes[c] = total if self.has_intercept else 0
            self.columns.transposed_product(&self.by_output[0], k, &self.slopes[0])
        self.run.passes += self.columns.count / <double>self.space.design.matrix.d
