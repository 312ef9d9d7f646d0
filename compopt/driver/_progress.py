"""The progress of one solve: where it stands, and what it has seen."""

import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from compopt._duality._first_order import extremes
from compopt._kernels.sums import are_finite
from compopt._members import declared
from compopt._memory import as_floats
from compopt.driver._certificate import Certificate
from compopt.errors import DivergenceError
from compopt.problem import Problem, Snapshot
from compopt.problem._linear_base import LinearBase
from compopt.prox._composed import has_exact_prox
from compopt.result import Result
from compopt.run import OutOfTime, Run
from compopt.solver import Solver, State
from compopt.splitting._splitting import SplitSnapshot, with_finite_objective
from compopt.typing import Floats

#: A run has diverged once its objective is this many times its ceiling, or if it ends this share above it.
BLOWN_UP, WANDERED = 1e30, 0.1
#: A point this near to the domain of R, relatively, has left it by rounding alone.
STRAYED = 1e-12


@dataclass(frozen=True)
class Scored:
    point: Floats
    objective: float
    gap: float | None
    #: By how much it misses a constraint on L x.
    violation: float = 0.0


def _scored(snapshot: Snapshot, gap: float | None) -> Scored:
    violation = snapshot.violation if isinstance(snapshot, SplitSnapshot) else 0.0
    return Scored(snapshot.point, float(snapshot.objective), gap, violation)


class Progress:
    def __init__(self, problem: Problem, solver: Solver, run: Run, start: Snapshot, began: float) -> None:
        self.problem, self.solver, self.run, self.began = problem, solver, run, began
        with np.errstate(all="ignore"):
            start = with_finite_objective(problem, start, run)
            self.snapshot, self.certificate = start, Certificate(*extremes(problem, start, run))
        if not (math.isfinite(start.value) and _is_finite(start)):
            raise ValueError(
                "f or its gradient is not finite at x0: start nearer the solution, or rescale the data"
            )
        self.latest = self.best = _scored(start, None)
        #: A run that ends well above this has gone wrong.
        self.ceiling = max(self.snapshot.objective, self.certificate.scale)
        self.state: State = {}
        #: Why the run is over, once the certificate says that it is.
        self.status: str | None = None
        self.history: list[dict[str, Any]] = []

    @property
    def n_epochs(self) -> int:
        return len(self.history)

    def begin(self) -> None:
        """Start the solver. The starting point may already be the answer."""
        with np.errstate(all="ignore"):
            self.state = self.solver.start(self.problem, self.snapshot, self.run)
            self._certify(0)

    def adopt(self, point: Floats, proved: Result) -> None:
        """Take a solution that comes with its proof for the first epoch, and the last."""
        self.snapshot = self.problem.snapshot(point, self.run)
        self.status, self.history = proved.status, proved.history
        self.latest = self.best = Scored(point, proved.objective, proved.gap)
        self.run.options, self.run.passes = proved.options, proved.passes

    def reassess(self) -> None:
        """Judge a point that came with no verdict, by a certificate that starts from it."""
        with np.errstate(all="ignore"):
            self.best = dataclasses.replace(self.best, gap=None)
            self.certificate.improved_at = self.certificate.moved_at = self.n_epochs
            self._certify(self.n_epochs)

    def finish(self, stop: str) -> None:
        """Prove as much as can be proved of a run that ends short of its tolerance."""
        thorough = stop == "max_epochs" and self.run.tol > 0
        if self.status is None and self.history and (thorough or self.problem.has_intercept):
            with np.errstate(all="ignore"):
                self._certify(self.n_epochs, last=True, thorough=thorough)
            self.history[-1] = {**self.history[-1], "passes": float(self.run.passes), "gap": self.latest.gap}

    def advance(self) -> None:
        """Run an epoch."""
        with np.errstate(all="ignore"):  # overflow is dealt with below
            try:
                if not self.history and self.run.options.get("tuned"):
                    self._leave_a_poor_start()
                snapshot = self.solver.epoch(self.problem, self.snapshot, self.state, self.run)
            except OutOfTime:
                reached, self.run._reached = self.run._reached, None
                snapshot = self.snapshot if reached is None else self.problem.snapshot(reached[0], self.run)
                if snapshot.objective == np.inf:  # it had not yet left a start outside the domain of R
                    snapshot = self.problem.snapshot(self.problem.project(snapshot.point), self.run)
            if not isinstance(snapshot, Snapshot):
                raise TypeError(f"a solver's epoch must return a Snapshot, not {type(snapshot).__name__}")
            snapshot = with_finite_objective(self.problem, snapshot, self.run)
            if snapshot.objective == np.inf and _is_finite(snapshot):
                inside = self.problem.project(snapshot.point)
                if np.abs(inside - snapshot.point).max() <= STRAYED * np.abs(snapshot.point).max():
                    snapshot = self.problem.snapshot(inside, self.run)
            if not (math.isfinite(snapshot.objective) and _is_finite(snapshot)):
                raise self._diverged(snapshot.objective)
            if snapshot.objective > BLOWN_UP * abs(self.ceiling) > 0:
                raise self._diverged(snapshot.objective)
            self.snapshot = snapshot
            self._certify(self.n_epochs + 1)
        record = {"epoch": self.n_epochs + 1, "passes": float(self.run.passes), "seconds": self.seconds()}
        self.history.append({**record, "objective": self.latest.objective, "gap": self.latest.gap})

    def _leave_a_poor_start(self) -> None:
        """Start again from zero if that is better than x0, which may be where f is flat, or overflows."""
        problem, start = self.problem, self.snapshot
        if not start.point.any() or not isinstance(problem, LinearBase) or isinstance(start, SplitSnapshot):
            return
        if start.objective == np.inf:
            start = problem.snapshot(problem.project(start.point), self.run)
        # Without convexity, the start chooses the answer.
        is_convex = "nonconvex" not in declared(problem).traits
        if math.isfinite(start.objective) and not (is_convex and start.objective > self.certificate.origin):
            return
        origin = problem.snapshot(problem.project(np.zeros(problem.size)), self.run)
        if math.isfinite(origin.objective) and not start.objective <= origin.objective:
            self.snapshot, self.state = origin, self.solver.start(problem, origin, self.run)

    def _certify(self, epoch: int, **how: bool) -> None:
        gap, self.status = self.certificate.assess(self.problem, self.snapshot, epoch, self.run, **how)
        self.latest = latest = _scored(self.snapshot, gap)
        if (latest.violation, latest.objective) <= (self.best.violation, self.best.objective):
            self.best = self.latest

    def interrupted(self) -> Result:
        """The result after Ctrl-C, with whatever the unfinished epoch had gained."""
        point, objective = self.run._reached or (self.best.point, np.inf)
        if objective < self.best.objective:
            self.best = Scored(point, float(objective), None)
        return self.result("interrupted")

    def check_progress(self) -> None:
        """Under a bounded gradient, too long a step wanders far off without ever overflowing."""
        if self.latest.objective > self.ceiling + WANDERED * abs(self.ceiling) and self.certificate.scale:
            raise self._diverged(self.latest.objective)

    def _diverged(self, objective: float) -> DivergenceError:
        step = self.run.options.get("step_size")
        return DivergenceError(
            f"{self.run.options['solver']} diverged{f' with step_size={step:g}' if step else ''}: "
            f"the objective reached {objective:.3g}. Use a smaller step_size, or leave it to the solver."
        )

    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def result(self, status: str) -> Result:
        chosen = self.best if status in ("max_time", "callback", "interrupted") else self.latest
        (x, intercept), is_split = self.problem.split(chosen.point), not has_exact_prox(self.problem.prox)
        return Result(
            x=x,
            intercept=intercept,
            objective=chosen.objective,
            gap=chosen.gap,
            status=status,
            n_epochs=self.n_epochs,
            passes=float(self.run.passes),
            seconds=self.seconds(),
            history=list(self.history),
            options=self.run.options | ({"violation": chosen.violation} if is_split else {}),
        )


def _is_finite(snapshot: Snapshot) -> bool:
    return are_finite(as_floats(snapshot.point), as_floats(snapshot.gradient))
