"""Minimises a quadratic model plus the penalty. Each costlier tool comes in once sweeps have cost as much."""

from libc.math cimport INFINITY

from compopt.newton._models cimport QuadraticModel
from compopt.newton._sweeps cimport Sweeps

import numpy as np

from compopt.newton._models import column_cost

# The multiply-adds between two looks at the clock: some tens of milliseconds.
SLICE = 5e7
# A Gram matrix, and an exact solve, are used at once if they cost no more than so many sweeps.
# Fitted to lasso paths. Hardly a model is minimised in fewer.
cdef double GRAM_ADVANCE = 10, SOLVE_ADVANCE = 4
# The sweeps between two looks at the prices.
cdef double ROUND = 2
# The search ends when so many sweeps have not halved the error. Rounding is the likeliest cause.
cdef Py_ssize_t PATIENCE = 200


cdef class Subproblem:
    """The penalty times `factor`, and a flat `point` in the set's features, which is updated in place."""

    cdef readonly object point, penalty
    cdef readonly Sweeps sweeps
    cdef readonly double residual_sweep
    #: The work that a Gram matrix may cost beyond what sweeps have paid.
    cdef public double advance
    cdef object hessian, exact, run
    cdef double capacity, gram_capacity, earlier_work

    def __init__(self, space, penalty, factor, point, run):
        self.point, self.penalty, self.run = point, penalty, run
        self.capacity, self.gram_capacity = space.capacity, space.gram_capacity
        self.sweeps = penalty.sweeps(space.features, factor, point)
        self.residual_sweep = 2 * len(point) * column_cost(space.columns)
        self.advance = GRAM_ADVANCE * self.residual_sweep

    @property
    def work(self):
        """That of all its models."""
        return self.earlier_work + (0.0 if self.sweeps.model is None else self.sweeps.model.work)

    def use(self, hessian, model):
        """Go on with a model whose steps have led to `point`, or with one that has this gradient there."""
        self.hessian, self.earlier_work = hessian, self.work
        cdef double price = hessian.gram_price(self.gram_capacity)
        if price <= hessian.gram_allowance + self.advance:
            if isinstance(model, QuadraticModel):
                model = model.slopes(np.arange(model.size, dtype=np.intp))
            hessian.paid += price
            hessian.grow_gram(hessian.columns.count, self.run)
            hessian.gram_allowance = 0.0
        self.sweeps.use(model if isinstance(model, QuadraticModel) else hessian.model(model), hessian.cache)
        self.sweeps.model.work = 0
        self.exact = self.penalty.exact_solver(self.sweeps, hessian)

    def probe(self):
        """Sweep once, and return the estimate of the gap that this gives."""
        self.sweeps.run(INFINITY, 0)
        return self.sweeps.error

    def minimise(self, double target, forecast=None, radii=None):
        """Go on until the estimate of the gap is within the target."""
        cdef Sweeps sweeps = self.sweeps
        cdef QuadraticModel model
        cdef double sweep, owed, due, budget, before, best = INFINITY
        cdef Py_ssize_t best_at = sweeps.count
        cdef bint done
        hessian = self.hessian
        while sweeps.count - best_at < PATIENCE:
            model = sweeps.model
            sweep = model.size * (model.read_cost + model.add_cost)
            owed = INFINITY if self.exact is None else self.exact.price(sweeps, self.capacity)
            owed -= hessian.allowance + SOLVE_ADVANCE * sweep
            if owed <= 0:
                self.solve_exactly()
            elif forecast is not None and (guess := forecast()) is not None:
                sweeps.attempt(guess.x.ravel())
            forecast, before = None, model.work
            due = hessian.gram_price(self.gram_capacity) - hessian.gram_allowance - self.advance
            budget = min(max(min(owed, due), ROUND * sweep), PATIENCE * sweep, <double>SLICE)
            aim = target if radii is None else radii.aim(sweeps, target, self.capacity)
            done = sweeps.run(aim, 0 if owed <= 0 else budget)
            if done and radii is not None and sweeps.error > target:
                done = radii.solve(sweeps) <= target
            hessian.allowance += model.work - before
            hessian.gram_allowance += model.work - before if due < INFINITY else 0
            if done or self.run.expired():
                return
            if sweeps.error < best / 2:
                best, best_at = sweeps.error, sweeps.count
            if due <= model.work - before:
                self.use(hessian, model)

    cdef solve_exactly(self):
        cdef double before = self.sweeps.model.work
        hessian = self.hessian
        while not (self.exact.solve(self.sweeps, hessian.allowance, SLICE) or self.run.expired()):
            pass
        hessian.allowance = max(hessian.allowance - (self.sweeps.model.work - before), 0.0)
