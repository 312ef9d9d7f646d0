"""The Newton loop on a formed Hessian, from one strength to the next, until each gap is within tolerance."""

from libc.math cimport INFINITY, fabs, isfinite, log, sqrt
from libc.string cimport memcpy

from compopt._direct._fits cimport INTERCEPTS, NONE, WHOLE, Curvature, Fit
from compopt._direct._proof cimport NetGap
from compopt._duality._gap cimport Tolerances, tolerances
from compopt._simd cimport vectorised
from compopt._vectors cimport axpy
from compopt.newton._given cimport GivenMatrix
from compopt.newton._loop cimport NewtonLoop
from compopt.prox._net cimport entry_value

import numpy as np

from compopt.problem._base import SUM_ROUNDING
from compopt.run import OutOfTime

cdef enum:
    # The solutions from which the next is foreseen, by a polynomial. Kinks leave nothing to gain from more,
    # and BFGS updates of the Hessian saved no more than their factors cost.
    TRAIL = 4
    # The numbers that follow the point in a row of the solutions.
    RECORD = 6
# The polynomial is given a lower degree if it would magnify their errors more than this.
cdef double MAGNIFICATION = 20
# Along a path, steps aim at an l1 that is weaker by a share, so that their errors leave the slopes within l1.
# That share is at most the first number. It costs the gap as much of R, which may be the second of the aim.
cdef double MOST_RELIEF = 1e-4, RELIEF = 0.5
# A Hessian is renewed once the passes that a fresh one might save come to this share of its cost, or a
# strength would take more than the second number of steps. Off a path it is renewed at every step if it costs
# under the third number of passes. All are fitted to paths on real tables.
cdef double RENEWAL = 1.5, PATIENCE = 15, CHEAP = 3
# Fresh anchors charge a little more than this for each unit of a free slope, in the Hessian's norm.
# They are taken only where that is under the second share of what f has left.
cdef double LEVELLING = 0.3, ANCHORAGE = 0.01
# The intercepts alone are solved once a step would gain this share of what f has left.
cdef double NULL_GAIN = 1e-22
# An objective whose rounding error is above this share of it is not one to report.
cdef double CANCELLATION = 1e-9
# A quadratic is solved by one step, so it gets no more than these, which may still refine it.
cdef Py_ssize_t QUADRATIC_STEPS = 3
cdef double PENALTY_ROUNDING = SUM_ROUNDING


cdef class Descent(NewtonLoop):
    """Solves at positive strengths that do not rise, from a flat point or from zero.

    `form` has the rows l1, l2, lower and upper of the entries at a strength of 1. Zero is within bounds.
    `fits` is an iterator of forms of f, each to be used once the last has failed. Their columns are less the
    `means`, if those are given, and their targets less `level`.
    """

    #: For each strength: the flat point, and then its objective, gap, held-out loss, passes, steps and
    #: the slack of its proof.
    cdef readonly object solutions
    cdef double[:, ::1] out
    cdef const double[:, ::1] form
    cdef const double[::1] strengths, means
    cdef double level
    #: The passes and steps since the last solution.
    cdef readonly double passes, all_steps
    cdef object fits, run
    cdef Fit fit
    cdef NetGap proof
    cdef GivenMatrix quadratic
    cdef double[::1] trial_slopes, bend
    # The last solutions, each as its point, its gradient and the log of the strength that it aimed at.
    cdef double[:, ::1] trail
    cdef Py_ssize_t k, n_trail, steps, hindered, failures
    #: The strengths that have been solved.
    cdef readonly Py_ssize_t count
    # What the next evaluation is to form. While it is INTERCEPTS, they alone move.
    cdef Curvature wanted
    cdef bint has_ridge, is_path, is_foreseen, has_hessian
    cdef double tol, noise, held_out, error, last_error, gap, aim, relief, wasted

    def __init__(self, fits, form, strengths, start, means, double level, Py_ssize_t k, run):
        super().__init__(np.zeros(form.shape[1]) if start is None else start.copy())
        self.form, self.strengths, self.means, self.level, self.k = form, strengths, means, level, k
        self.out = self.solutions = np.empty((len(strengths), self.size + RECORD))
        self.fits, self.run, self.tol, self.is_path = fits, run, run.tol, len(strengths) > 1
        cdef double[:, ::1] work = np.empty((TRAIL + 1, 2 * self.size + 1))
        self.trail, self.trial_slopes, self.bend = work[1:], work[0, :self.size], work[0, self.size:]
        if start is not None:
            self.convert(&self.here[0], 1)
        cdef Py_ssize_t v
        for v in range(self.size):
            self.here[v] = min(max(self.here[v], self.form[2, v]), self.form[3, v])
            self.has_ridge |= self.form[1, v] > 0

    cdef void convert(self, double* x, double sign) noexcept nogil:
        """Take a point to the centred columns or, if the sign is -1, back."""
        cdef Py_ssize_t j, c, k = self.k, d = self.size // k - 1
        cdef double shift
        for c in range(0 if self.means is None else k):
            shift = -self.level
            for j in range(d):
                shift += self.means[j] * x[j * k + c]
            x[d * k + c] += sign * shift
        for j in range(d + 1):
            if self.form[3, j * k] != self.form[3, j * k + k - 1]:  # the last of a softmax's is held at zero
                shift = 0
                for c in range(k):
                    shift += x[j * k + c] / k
                shift = x[j * k + k - 1] if sign > 0 else shift
                for c in range(k):
                    x[j * k + c] -= shift

    def follow(self, Py_ssize_t stop):
        """Solve up to so many strengths. False if the fits have all failed before that, or time is up."""
        try:
            while self.count < stop and (self.fit is not None or self.take(next(self.fits, None))):
                with nogil:
                    while self.count < stop and self.solve_next():
                        self.count += 1
                self.count_passes()
                if self.count < stop:
                    self.fit = None
        except OutOfTime:
            self.fit, self.fits = None, iter(())
        return self.count >= stop

    cdef bint take(self, Fit fit) except -1:
        if fit is None:
            return False
        self.fit, self.proof = fit, NetGap(fit, self.form.base)
        self.quadratic = GivenMatrix(fit.hessian.base, self.form.base, self.run)
        self.proof.strength, self.n_trail, self.failures = self.strengths[self.count], 0, 0
        with nogil:
            self.begin()
        return True

    cdef void count_passes(self) noexcept nogil:
        self.passes, self.fit.passes = self.passes + self.fit.passes, 0

    cdef int solve_next(self) except -1 nogil:
        cdef double* out = &self.out[self.count, 0]
        self.proof.strength = self.strengths[self.count]
        self.steps, self.last_error, self.relief = 0, INFINITY, 0
        if self.has_ridge:
            self.quadratic.renew()
        if not (isfinite(self.value) and self.run_steps()):
            return False
        memcpy(out, &self.here[0], self.size * sizeof(double))
        self.convert(out, -1)
        out += self.size
        out[0], out[1], out[2] = self.value + self.proof.penalty, self.gap, self.held_out
        self.count_passes()
        out[3], out[4], self.passes, self.all_steps = self.passes, self.all_steps, 0, 0
        out[5] = self.proof.slack
        self.remember()
        return True

    cdef int begin(self) except -1 nogil:
        """From zero, fit the intercepts first. That needs no Hessian, and leaves exact zeros at λmax."""
        cdef Py_ssize_t v
        cdef bint is_null = self.fit.has_intercept and not self.fit.is_quadratic
        for v in range(self.size):
            is_null &= self.here[v] == 0
        self.wanted = INTERCEPTS if is_null else WHOLE
        self.evaluate_here()
        if is_null:
            self.run_steps()
            self.wanted = WHOLE
            self.evaluate_here()
        return 0

    cdef int evaluate_here(self) except -1 nogil:
        memcpy(&self.trial[0], &self.here[0], self.size * sizeof(double))
        self.value = self.trial_value(0)
        return self.accept()

    cdef int is_solved(self, Py_ssize_t step) except -1 nogil:
        cdef Py_ssize_t v
        cdef double gain = 0, unlevel = 0
        if self.wanted == INTERCEPTS:
            for v in range(self.size - self.fit.k, self.size):
                gain += self.slopes[v] ** 2 / self.fit.hessian[v, v]
            return not gain > NULL_GAIN * (self.value - self.fit.floor)
        if not step and self.n_trail > 1 and self.strengths[self.count] < self.strengths[self.count - 1]:
            self.error = INFINITY  # the last two strengths needed steps, and so will this
            return False
        cdef bint is_proof = self.proof.is_anchored and self.hindered <= 2 * self.proof.n_free + 2
        self.error = self.gap = self.gap_here(is_proof)
        cdef double objective = self.value + self.proof.penalty
        cdef double rounding = self.rounding + PENALTY_ROUNDING * self.proof.penalty
        cdef Tolerances allowed = tolerances(
            self.tol, objective, self.value, objective - self.fit.floor, self.fit.origin, rounding
        )
        cdef bint has_stalled = step > 1 and not self.error < self.last_error / 2
        cdef double limit = min(allowed.promise if has_stalled else allowed.aim, allowed.promise - rounding)
        self.aim = allowed.aim
        if not rounding <= CANCELLATION * max(fabs(objective), objective - self.fit.floor):
            return False
        if self.proof.n_free and not (is_proof and self.gap <= limit):
            if is_proof:
                self.error = self.gap_here(False)
            for v in range(self.proof.n_free):
                unlevel += self.levelling(self.proof.free[v])
            self.error += unlevel
            self.hindered += is_proof and self.error <= limit  # fresh anchors would have served
            if is_proof or not (self.error <= limit and unlevel <= ANCHORAGE * (self.value - self.fit.floor)):
                return False
            self.anchor()
            self.gap = self.gap_here(True)
        self.gap += rounding
        return self.gap <= limit + rounding

    cdef double gap_here(self, bint is_proof) except? -1 nogil:
        return self.proof.gap(&self.here[0], self.value, &self.slopes[0], self.noise, is_proof)

    cdef int anchor(self) except -1 nogil:
        # The intercepts' own part of the Hessian is always there.
        if not self.has_hessian and self.proof.n_free > self.fit.k - (self.fit.k > 1):
            self.wanted = WHOLE
            self.evaluate_here()
        self.hindered = 0
        if not self.proof.anchor(&self.here[0], self.value):
            self.failures, self.has_hessian = self.failures + 1, False
        return 0

    cdef double levelling(self, Py_ssize_t v) noexcept nogil:
        """About what the slope of a free entry adds to the gap."""
        cdef double curvature = self.fit.hessian[v, v] or self.fit.spreads[v // self.fit.k] ** 2 or 1.0
        return LEVELLING * fabs(self.slopes[v]) * sqrt(fabs(self.value - self.fit.floor) / curvature)

    cdef int propose(self) except -1 nogil:
        cdef Py_ssize_t v, size = self.size
        cdef double penalty = self.proof.penalty
        if not self.has_hessian and self.wanted != INTERCEPTS:
            self.wanted = WHOLE
            self.evaluate_here()
        memcpy(&self.quadratic.slopes[0], &self.slopes[0], size * sizeof(double))
        memcpy(&self.quadratic.sweeps.x[0], &self.here[0], size * sizeof(double))
        self.is_foreseen = not self.steps and self.n_trail > 1 and not self.fit.is_quadratic
        if self.is_path and penalty and not (self.has_ridge or self.fit.is_quadratic):
            self.relief = min(RELIEF * self.aim / penalty, MOST_RELIEF)
        if self.is_foreseen:
            self.foresee()
        for v in range(size):
            self.quadratic.sweeps.l1[v] = self.proof.strength * (1 - self.relief) * self.proof.l1[v]
            self.quadratic.sweeps.l2[v] = self.proof.strength * self.proof.l2[v]
        if self.fit.guesses is not None and not self.steps:
            self.is_foreseen = True
            memcpy(&self.quadratic.sweeps.x[0], &self.fit.guesses[self.count, 0], size * sizeof(double))
        else:
            self.quadratic.solve()
            self.fit.clock.spend(self.quadratic.sweeps.model.work)
        for v in range(size):
            self.trial[v], self.quadratic.sweeps.x[v] = self.quadratic.sweeps.x[v], self.here[v]
            self.step[v] = self.trial[v] - self.here[v]
        if self.wanted == NONE and not self.fit.is_quadratic:
            self.wanted = WHOLE if self.is_stale() else NONE
        return self.is_foreseen

    cdef bint is_stale(self) noexcept nogil:
        """Whether the next pass is to renew the Hessian."""
        cdef double ahead = 0  # the steps that this strength would still take
        self.wasted += self.steps > 0
        if self.steps > (self.n_trail > 1):
            ahead = log(self.error / self.aim) / log(self.last_error / self.error)
            if not 0 <= ahead + 1 < PATIENCE - self.steps:
                return True
        cdef bint is_far = self.n_trail < 2 and self.fit.hessian_cost < CHEAP
        return is_far or self.wasted + ahead >= RENEWAL * self.fit.hessian_cost

    cdef void foresee(self) noexcept nogil:
        """Add to the model's slopes what the model will miss on the way to the next solution.

        That is the change in g - Hx, which is slight and smooth along the path even where x has a kink.
        """
        cdef Py_ssize_t i, j, v, size = self.size, count = min(self.n_trail, <Py_ssize_t>TRAIL)
        cdef double shares[TRAIL]
        cdef const double* rows[TRAIL]
        cdef double total, level = log(self.proof.strength * (1 - self.relief))
        for i in range(count):
            rows[i] = &self.trail[(self.n_trail - 1 - i) % TRAIL, 0]
        while True:
            total = 0
            for i in range(count):  # Lagrange's weights
                shares[i] = 1
                for j in range(count):
                    if j != i:
                        shares[i] *= (level - rows[j][2 * size]) / (rows[i][2 * size] - rows[j][2 * size])
                total += fabs(shares[i])
            if total <= MAGNIFICATION:
                break
            count -= 1
        for v in range(size):
            self.bend[v] = 0
            for i in range(1, count):
                self.bend[v] -= shares[i] * (rows[i][v] - rows[0][v])
                self.quadratic.slopes[v] += shares[i] * (rows[i][size + v] - rows[0][size + v])
        add_product(&self.fit.hessian[0, 0], &self.bend[0], size, &self.quadratic.slopes[0])

    cdef void remember(self) noexcept nogil:
        if not self.steps and self.n_trail:  # the last solution served again
            self.n_trail = 0
        cdef double* row = &self.trail[self.n_trail % TRAIL, 0]
        memcpy(row, &self.here[0], self.size * sizeof(double))
        memcpy(row + self.size, &self.slopes[0], self.size * sizeof(double))
        row[2 * self.size] = log(self.proof.strength * (1 - self.relief))
        self.n_trail += 1

    cdef int review(self, double length) except -1 nogil:
        self.steps += 1
        self.all_steps += 1
        self.last_error = self.error
        if self.failures > 1 or self.fit.is_quadratic:  # anchors get a second try, under a fresh Hessian
            return self.failures > 1 or self.steps > QUADRATIC_STEPS
        if not length and self.wanted == INTERCEPTS:
            self.evaluate_here()
        elif not length:  # any Hessian that the trials formed is that of a worse point
            self.has_hessian &= self.is_foreseen and self.wanted == NONE
        elif length < 1 and self.wanted == NONE:
            self.wanted = WHOLE
        return False

    cdef double trial_value(self, double length) except? -1 nogil:
        return self.fit.evaluate(&self.trial[0], &self.trial_slopes[0], self.wanted, self.damping)

    cdef double penalty_change(self) noexcept nogil:
        cdef Py_ssize_t v
        cdef double l1, l2, change = 0
        for v in range(self.size):
            l1, l2 = self.quadratic.sweeps.l1[v], self.quadratic.sweeps.l2[v]
            change += entry_value(self.trial[v], l1, l2) - entry_value(self.here[v], l1, l2)
        return change

    cdef int accept(self) except -1 nogil:
        memcpy(&self.slopes[0], &self.trial_slopes[0], self.size * sizeof(double))
        self.rounding, self.noise = self.fit.rounding, self.fit.noise
        self.held_out = self.fit.held_out(&self.here[0])
        if self.wanted != NONE:
            self.quadratic.renew()
            self.wanted = INTERCEPTS if self.wanted == INTERCEPTS else NONE
            self.has_hessian, self.wasted = True, 0
        return 0


cdef vectorised add_product(const double* a, const double* x, Py_ssize_t size, double* out) noexcept nogil:
    """For a symmetric matrix a."""
    cdef Py_ssize_t v
    for v in range(size):
        if x[v] != 0:
            axpy(x[v], a + v * size, out, size)
