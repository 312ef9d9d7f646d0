"""The course of one solve: where it stands, and what it has seen."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from compopt._certificate import Certificate
from compopt.errors import DivergenceError
from compopt.problem import Problem, Snapshot
from compopt.result import Result
from compopt.run import Run
from compopt.solver import REACHED, Solver, State
from compopt.typing import Floats


@dataclass(frozen=True)
class Iterate:
    point: Floats
    objective: float
    gap: float | None


class Course:
    def __init__(self, problem: Problem, solver: Solver, run: Run, point: Floats, began: float) -> None:
        self.problem, self.solver, self.run, self.began = problem, solver, run, began
        with np.errstate(all="ignore"):
            self.snapshot = problem.snapshot(point, run)
            self.certificate = Certificate(*problem._extremes(run))
        if not (np.isfinite(self.snapshot.value) and np.isfinite(self.snapshot.gradient).all()):
            raise ValueError(
                "f or its gradient is not finite at x0: start nearer the solution, or rescale the data"
            )
        self.latest = self.best = Iterate(point, self.snapshot.objective, None)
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

    def finish(self) -> None:
        """Prove as much as can be proved of a run that ends short of its tolerance."""
        if self.status is None and self.problem.has_intercept and self.history:
            with np.errstate(all="ignore"):
                self._certify(self.n_epochs, last=True)
            self.history[-1] = {**self.history[-1], "passes": float(self.run.passes), "gap": self.latest.gap}

    def advance(self) -> None:
        """Run an epoch."""
        with np.errstate(all="ignore"):  # overflow is dealt with below
            snapshot = self.solver.epoch(self.problem, self.snapshot, self.state, self.run)
            if not isinstance(snapshot, Snapshot):
                raise TypeError(f"a solver's epoch must return a Snapshot, not {type(snapshot).__name__}")
            if not (
                np.isfinite(snapshot.objective)
                and np.isfinite(snapshot.gradient.sum() + snapshot.point.sum())
            ):
                raise self._diverged(snapshot.objective)
            if snapshot.objective > 1e30 * abs(self.ceiling) > 0:
                raise self._diverged(snapshot.objective)
            self.snapshot = snapshot
            self._certify(self.n_epochs + 1)
        record = {"epoch": self.n_epochs + 1, "passes": float(self.run.passes), "seconds": self.seconds()}
        self.history.append({**record, "objective": self.latest.objective, "gap": self.latest.gap})

    def _certify(self, epoch: int, *, last: bool = False) -> None:
        gap, self.status = self.certificate.assess(self.problem, self.snapshot, epoch, self.run, last=last)
        self.latest = Iterate(self.snapshot.point, float(self.snapshot.objective), gap)
        if self.latest.objective <= self.best.objective:
            self.best = self.latest

    def interrupted(self) -> Result:
        """The result after Ctrl-C, with whatever the unfinished epoch had gained."""
        point, objective = self.state.get(REACHED, (None, np.inf))
        if objective < self.best.objective:
            self.best = Iterate(point, float(objective), None)
        return self.result("interrupted")

    def check_progress(self) -> None:
        """Under a bounded gradient, too long a step wanders far off without ever overflowing."""
        if self.latest.objective > self.ceiling + 0.1 * abs(self.ceiling) and self.certificate.scale:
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
        x, intercept = self.problem.split(chosen.point)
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
            options=dict(self.run.options),
        )
