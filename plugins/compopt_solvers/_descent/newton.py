"""Proximal Newton steps in the features of the set. They read its columns, and not the rest of X."""

import math
from dataclasses import dataclass

import numpy as np

from compopt import LinearProblem, Run, Snapshot
from compopt.loss import Multinomial, Squared
from compopt.typing import Floats
from compopt_solvers._descent.hessians import Hessian, SoftmaxHessian, WeightedHessian
from compopt_solvers._descent.penalties import Penalty
from compopt_solvers._descent.quadratic import Subproblem
from compopt_solvers._descent.workspace import Workspace

#: The most steps in an epoch, and the most halvings of one.
MOST_STEPS, MOST_HALVINGS = 30, 100
#: Armijo's share of the predicted decrease that a step must achieve.
SUFFICIENT = 1e-4
#: A model is minimised until its error is at most this share of that at its start.
FORCING = 0.1
#: A Hessian is kept while each step leaves at most this share of the error. Fitted to logistic paths.
CONTRACTION = 0.05
#: Nor is it kept after a step from an error of over this share of f.
FAR = 0.05
#: While features wait outside the set, it is solved only to this share of the first error.
ROUGH = 1e-2
#: A row's curvature is raised to a share of the mean. The share stays within these bounds, and is multiplied
#: or divided by the last number as steps are cut or not. Otherwise a flat loss gives an endless step.
LEAST_DAMPING, MOST_DAMPING, DAMPING_FACTOR = 1e-10, 1e-2, 1e3


@dataclass
class Trial:
    """A point in the features of the set. Arrays have one column for each output."""

    x: Floats
    intercept: Floats
    margins: Floats
    value: float
    penalty: float


class Newton:
    """One epoch's descent from a snapshot, whose non-zero features are all in the set."""

    def __init__(
        self, problem: LinearProblem, snapshot: Snapshot, space: Workspace, penalty: Penalty, run: Run
    ) -> None:
        self.problem, self.snapshot, self.space, self.penalty, self.run = problem, snapshot, space, penalty, run
        k = problem.n_outputs
        point, gradient = snapshot.point.reshape(-1, k), snapshot.gradient.reshape(-1, k)
        self.x, self.gradient = point[space.features], gradient[space.features]
        self.intercept, self.intercept_gradient = (
            (point[-1], gradient[-1]) if problem.has_intercept else np.zeros((2, k))
        )
        self.damping = LEAST_DAMPING

    def descend(self, target: float, rough: bool, forecast: tuple[Floats, Floats] | None) -> Floats:
        """A flat point of the problem whose gap within the set is about `target`."""
        if type(self.problem.loss) is Squared:
            self._solve_least_squares(target, rough, forecast)
        else:
            self._iterate(target, rough, forecast)
        return self._embed(self.x, self.intercept)

    def _solve_least_squares(self, target: float, rough: bool, forecast: tuple[Floats, Floats] | None) -> None:
        hessian, x = least_squares_hessian(self.problem, self.space), self.x.copy()
        subproblem = self._subproblem(hessian, x)
        if rough:
            target = max(target, ROUGH * subproblem.probe())
        subproblem.minimise(target, None if forecast is None else forecast[0].ravel())
        self.x, self.intercept = x, self._follow(hessian, x)

    def _iterate(self, target: float, rough: bool, forecast: tuple[Floats, Floats] | None) -> None:
        snapshot, space = self.snapshot, self.space
        penalty = snapshot.objective - snapshot.value
        now = Trial(self.x, self.intercept, self._margins(self.x, self.intercept), snapshot.value, penalty)
        if forecast is not None:
            guess = self._evaluate(*forecast, self._margins(*forecast))
            if guess.value + guess.penalty < snapshot.objective:
                now = self._move_to(guess)
        previous = math.inf
        for step in range(MOST_STEPS):
            hessian = space.hessian = space.hessian or self._hessian(now.margins)
            x = now.x.copy()
            subproblem = self._subproblem(hessian, x)
            error = subproblem.probe()
            if self.problem.has_intercept:
                error += abs(float(hessian.intercept_step(self.intercept_gradient, 0 * x) @ self.intercept_gradient))
            target = max(target, ROUGH * error) if rough and not step else target
            if error > target:
                forcing = min(FORCING, math.sqrt(error / (abs(now.value + now.penalty) + error)))
                subproblem.minimise(max(target / 2, forcing * error))
            found, length = self._search(now, x, self._follow(hessian, x))
            if length < 1 or error > max(CONTRACTION * previous, target) or error > FAR * abs(now.value):
                space.hessian = None
            factor = DAMPING_FACTOR if length < 1 else 1 / DAMPING_FACTOR
            self.damping = min(max(self.damping * factor, LEAST_DAMPING), MOST_DAMPING)
            stuck = not length and (self.damping == MOST_DAMPING)
            if error <= target or stuck or self.run.expired():
                self.x, self.intercept = found.x, found.intercept
                return
            now, previous = self._move_to(found), error

    def _subproblem(self, hessian: Hessian, x: Floats) -> Subproblem:
        slopes = hessian.reduce(self.gradient, self.intercept_gradient)
        return Subproblem(self.space, self.penalty, hessian, x.reshape(-1), slopes, self.run)

    def _follow(self, hessian: Hessian, x: Floats) -> Floats:
        """The model's best intercept for these coefficients."""
        if not self.problem.has_intercept:
            return self.intercept
        return self.intercept + hessian.intercept_step(self.intercept_gradient, x - self.x)

    def _hessian(self, margins: Floats) -> Hessian:
        problem, space, k = self.problem, self.space, self.problem.n_outputs
        # The coupling of each variable with the intercepts takes k numbers.
        if type(problem.loss) is Multinomial and self.x.size * k * problem.has_intercept <= space.room:
            p = problem.loss.probabilities(margins)
            return SoftmaxHessian(space.columns, problem.has_intercept, space.shares, p, self.damping)
        curvatures = self._weighted(problem.loss.curvature(_for_loss(margins), problem.targets))
        floor = self.damping * (float(curvatures.sum()) or problem.loss.smoothness or 1.0)
        weights = np.maximum(curvatures, floor * space.shares, out=curvatures)
        return WeightedHessian(space.columns, problem.has_intercept, weights, k)

    def _search(self, now: Trial, x: Floats, intercept: Floats) -> tuple[Trial, float]:
        """Backtrack from a point toward the present one. Returns what was found, and its share of the step."""
        step, shift = x - now.x, intercept - now.intercept
        change = self.space.columns.multiply(step)
        change += shift
        trial, length = self._evaluate(x, intercept, now.margins + change), 1.0
        slope = np.vdot(self.gradient, step) + self.intercept_gradient @ shift + trial.penalty - now.penalty
        ceiling = now.value + now.penalty + self.problem.rounding(self.snapshot)
        for _ in range(MOST_HALVINGS):
            if trial.value + trial.penalty <= ceiling + SUFFICIENT * length * min(slope, 0.0):
                return trial, length
            if self.run.expired():
                break
            length /= 2
            trial = self._evaluate(
                now.x + length * step, now.intercept + length * shift, now.margins + length * change
            )
        return now, 0.0

    def _evaluate(self, x: Floats, intercept: Floats, margins: Floats) -> Trial:
        value = self._weighted(self.problem.loss.value(_for_loss(margins), self.problem.targets)).sum()
        return Trial(x, intercept, margins, float(value), self.problem.penalty(self._embed(x, intercept)))

    def _move_to(self, trial: Trial) -> Trial:
        derivatives = self.problem.loss.derivative(_for_loss(trial.margins), self.problem.targets)
        derivatives = self._weighted(derivatives.T).T.reshape(trial.margins.shape)
        self.x, self.intercept = trial.x, trial.intercept
        self.gradient = self.space.columns.multiply_transposed(derivatives)
        if self.problem.has_intercept:
            self.intercept_gradient = derivatives.sum(axis=0)
        self.run.passes += 2 * self.space.columns.count / self.problem.shape[0]
        return trial

    def _weighted(self, per_row: Floats) -> Floats:
        """Each row times its share of f. A row with no weight counts for nothing, even if it overflows."""
        shares = self.space.shares
        return shares * (per_row if self.problem.weights is None else np.where(shares > 0, per_row, 0))

    def _margins(self, x: Floats, intercept: Floats) -> Floats:
        margins, offset = self.space.columns.multiply(x) + intercept, self.problem.offset
        return margins if offset is None else margins + offset

    def _embed(self, x: Floats, intercept: Floats) -> Floats:
        point = np.zeros((self.problem.size // len(intercept), len(intercept)))
        point[-1] = intercept if self.problem.has_intercept else 0
        point[self.space.features] = x
        return point.ravel()


def least_squares_hessian(problem: LinearProblem, space: Workspace) -> Hessian:
    """The one Hessian of the squared loss."""
    space.hessian = space.hessian or WeightedHessian(space.columns, problem.has_intercept, space.shares, 1)
    return space.hessian


def _for_loss(margins: Floats) -> Floats:
    return margins if margins.shape[1] > 1 else margins[:, 0]
