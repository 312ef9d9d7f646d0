"""Proximal Newton steps in the features of the set. They read its columns, and not the rest of X."""

import math

import numpy as np
from scipy.special import softmax

from compopt import LinearProblem, Run
from compopt.loss import Multinomial
from compopt.typing import Floats
from compopt_solvers._descent.hessians import Hessian, SoftmaxHessian, WeightedHessian
from compopt_solvers._descent.models import Quadratic
from compopt_solvers._descent.quadratic import Subproblem
from compopt_solvers._descent.workspace import Forecast, Point, Workspace

#: The most steps for one penalty, and the most trials of one's length.
MOST_STEPS, MOST_TRIALS = 30, 100
#: Goldstein's shares of the predicted decrease. A step must achieve the first. One that was cut is too short
#: if it achieves the second: it has not reached the curvature that cut it, which the next model would lack.
SUFFICIENT, TOO_SHORT = 1e-4, 0.7
#: The relative rounding error of f.
ROUNDING = 1e-14
#: A model is minimised until its error is at most this share of that at its start.
FORCING = 0.1
#: A Hessian is kept while each step leaves at most the first share of the error, and starts from an error
#: below the second share of f. Fitted to logistic paths.
CONTRACTION, NEAR = 0.05, 0.05
#: While features wait outside the set, it is solved only to this share of the first error.
ROUGH = 1e-2
#: A row's curvature is raised to a share of the mean. The share stays within these bounds, and is multiplied
#: or divided by the last number as steps are cut or not. Otherwise a flat loss gives an endless step.
LEAST_DAMPING, MOST_DAMPING, DAMPING_FACTOR = 1e-10, 1e-2, 1e3


class LeastSquares:
    """A descent from a point, whose gradient is given if it is known. Here the model is the loss itself."""

    def __init__(
        self, problem: LinearProblem, space: Workspace, point: Point, gradient: Point | None, run: Run
    ) -> None:
        self.problem, self.space, self.point, self.run = problem, space, point, run
        self.gradient = gradient or self._gradient(self._margins(point))
        #: Once there is one, it has the gradient in x, and serves the next descent too.
        self.model: Quadratic | None = None

    def descend(self, subproblem: Subproblem, target: float, rough: bool, forecast: Forecast) -> None:
        """Move `point` until its gap within the set is about `target`. The subproblem starts from it."""
        hessian = self.hessian(self.problem, self.space)
        subproblem.use(hessian, hessian.reduce(*self.gradient) if self.model is None else self.model)
        if rough:
            target = max(target, ROUGH * subproblem.probe())
        subproblem.minimise(target, forecast)
        self.point, self.model = self._with_intercept(hessian, subproblem), subproblem.sweeps.model
        self.gradient = self.gradient._replace(intercept=np.zeros(1))

    @staticmethod
    def hessian(problem: LinearProblem, space: Workspace) -> Hessian:
        space.hessian = space.hessian or WeightedHessian(
            space.columns, problem.has_intercept, space.shares, 1
        )
        return space.hessian

    def _with_intercept(self, hessian: Hessian, subproblem: Subproblem) -> Point:
        """The subproblem's coefficients, and the model's best intercept for them."""
        x, intercept = subproblem.point.reshape(self.point.x.shape).copy(), self.point.intercept
        if self.problem.has_intercept:
            intercept = intercept + hessian.intercept_step(self.gradient.intercept, x - self.point.x)
        return Point(x, intercept)

    def _margins(self, point: Point) -> Floats:
        margins = self.space.columns.multiply(*point)
        return margins if self.problem.offset is None else margins + self.problem.offset

    def _gradient(self, margins: Floats) -> Point:
        derivatives = self.problem.loss.derivative(_for_loss(margins), self.problem.targets)
        derivatives = self._weighted(derivatives.T).reshape(margins.shape[::-1])
        self.run.passes += self.space.columns.count / self.problem.shape[0]
        of_intercept = derivatives.sum(axis=1) if self.problem.has_intercept else np.zeros(len(derivatives))
        return Point(self.space.columns.multiply_transposed(derivatives), of_intercept)

    def _weighted(self, per_row: Floats) -> Floats:
        """Each row times its share of f. A row with no weight counts for nothing, even if it overflows."""
        shares = self.space.shares
        return shares * (per_row if self.problem.weights is None else np.where(shares > 0, per_row, 0))


class Newton(LeastSquares):
    """The same for any loss, through a series of models."""

    def __init__(
        self, problem: LinearProblem, space: Workspace, point: Point, gradient: Point | None, run: Run
    ) -> None:
        super().__init__(problem, space, point, gradient, run)
        self.margins, self.damping = self._margins(point), LEAST_DAMPING
        self.value = self._value(self.margins)
        self.retired: Hessian | None = None

    def descend(self, subproblem: Subproblem, target: float, rough: bool, forecast: Forecast) -> None:
        space, previous = self.space, math.inf
        if (guess := forecast()) is not None:
            self._search(subproblem, guess, trials=1)
        for step in range(MOST_STEPS):
            hessian = space.hessian = space.hessian or self._hessian()
            subproblem.use(hessian, hessian.reduce(*self.gradient))
            error = subproblem.probe()
            if self.problem.has_intercept:
                error += hessian.intercept_error(self.gradient.intercept, self.value)
            if error <= target:
                return
            target = max(target, ROUGH * error) if rough and not step else target
            forcing = min(FORCING, math.sqrt(error / (abs(self.value) + error)))
            subproblem.minimise(max(target / 2, forcing * error))
            length = self._search(subproblem, self._with_intercept(hessian, subproblem), MOST_TRIALS)
            if length < 1 or error > min(CONTRACTION * previous, NEAR * abs(self.value)):
                space.hessian, self.retired = None, hessian
            if (not length and self.damping == MOST_DAMPING) or self.run.expired():
                return
            factor = DAMPING_FACTOR if length < 1 else 1 / DAMPING_FACTOR
            self.damping, previous = min(max(self.damping * factor, LEAST_DAMPING), MOST_DAMPING), error

    def _hessian(self) -> Hessian:
        problem, space, k = self.problem, self.space, self.problem.n_outputs
        # The coupling of each variable with the intercepts takes k numbers.
        if type(problem.loss) is Multinomial and self.point.x.size * k * problem.has_intercept <= space.room:
            p = softmax(self.margins, axis=1)
            return SoftmaxHessian(space.columns, problem.has_intercept, space.shares, p, self.damping)
        curvatures = self._weighted(problem.loss.curvature(_for_loss(self.margins), problem.targets))
        floor = self.damping * (float(curvatures.sum()) or problem.loss.smoothness or 1.0)
        weights = np.maximum(curvatures, floor * space.shares, out=curvatures)
        if isinstance(self.retired, WeightedHessian) and np.array_equal(weights, self.retired.weights):
            return self.retired  # the loss is quadratic here, and the factors still serve
        return WeightedHessian(space.columns, problem.has_intercept, weights, k)

    def _search(self, subproblem: Subproblem, end: Point, trials: int) -> float:
        """Move toward a point as far as descends enough, the subproblem too. Returns the share of the way."""
        here, point, found = self.point, end, None
        subproblem.point[:] = here.x.ravel()
        step, shift = end.x - here.x, end.intercept - here.intercept
        change, rise = self.space.columns.multiply(step, shift), subproblem.penalty_change(end.x)
        slope = min(np.vdot(self.gradient.x, step) + np.vdot(self.gradient.intercept, shift) + rise, 0.0)
        short, length, long, margins = 0.0, 1.0, 1.0, self.margins + change
        for trial in range(trials):
            if trial:
                length = (short + long) / 2
                point = Point(here.x + length * step, here.intercept + length * shift)
                margins, rise = self.margins + length * change, subproblem.penalty_change(point.x)
            value = self._value(margins)
            rise += value - self.value
            if rise <= SUFFICIENT * length * slope + ROUNDING * abs(self.value):
                short, found = length, (point, margins, value)
                if not trial or rise >= TOO_SHORT * length * slope:
                    break
            else:
                long = length
            if self.run.expired():
                break
        if found:
            self.point, self.margins, self.value = found
            self.gradient, subproblem.point[:] = self._gradient(self.margins), self.point.x.ravel()
        return short

    def _value(self, margins: Floats) -> float:
        return float(self._weighted(self.problem.loss.value(_for_loss(margins), self.problem.targets)).sum())


def _for_loss(margins: Floats) -> Floats:
    return margins if margins.shape[1] > 1 else margins[:, 0]
