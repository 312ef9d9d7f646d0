"""The frame of a variance-reduced solver: as printed under a named step size, and tuned otherwise."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from compopt import theory
from compopt._geometry import geometry_of
from compopt._kernels.sampling import RowLaw
from compopt.errors import check_number
from compopt.problem import Plan, Problem, Snapshot
from compopt.problem._metric import DiagonalMetric
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.tuning import _momentum, _preconditioning, _safeguard, _start, _step, _working_set
from compopt.tuning._options import LEVERS, Levers
from compopt.typing import Floats


@dataclass(kw_only=True)
class VarianceReduced(Levers, Solver):
    """A solver whose epoch is a snapshot and an inner loop. A subclass defines `inner_loop`.

    step_size="theory" takes h and m from Theorem 2, for the rate `rho` an epoch.
    nu_f is a lower bound on the strong convexity of f.
    """

    rho: float = 0.5
    nu_f: float = 0.0

    needs: ClassVar[frozenset[str]] = frozenset({"inner_steps", "batches"})
    #: Whether the algorithm as printed draws rows in proportion to their Lipschitz constants.
    lipschitz_sampling: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("nu_f", self.nu_f)
        if check_number("rho", self.rho, positive=True) >= 1:
            raise ValueError(f"rho must be below 1, not {self.rho}")

    def _step_names(self) -> tuple[str, ...]:
        return "auto", "theory"

    @property
    def tuned(self) -> bool:
        return self.step_size == "auto"

    @abc.abstractmethod
    def inner_loop(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        """The next iterate, from steps that start at the snapshot's point and follow the plan."""

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        self._check_batch(problem)
        run.options.update(dict.fromkeys(LEVERS, False), tuned=self.tuned)
        if self.tuned:
            run.passes += 1  # the problem's own pass, whose sums the tuning uses
            return _safeguard.start()
        return {"_plan": self._printed_plan(problem, run)}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if not self.tuned:
            if "_plan" not in state:
                state["_plan"] = self._printed_plan(problem, run)
            return problem.snapshot(self._steps(problem, snapshot, state["_plan"], state, run), run)
        snapshot = _start.feasible(problem, _start.with_intercept(problem, snapshot, state, run), run)
        if self.working_set and (
            landed := _working_set.solve_round(self._tune, problem, snapshot, state, run)
        ):
            return landed
        return self._tune(problem, snapshot, state, run)

    def _steps(self, problem: Problem, snapshot: Snapshot, plan: Plan, state: State, run: Run) -> Floats:
        point = self.inner_loop(problem, snapshot, plan, state, run)
        if not isinstance(point, np.ndarray):
            raise TypeError(f"inner_loop must return a flat point, an array, not {type(point).__name__}")
        return point

    def _tune(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        """One tuned epoch: plan it, run it, and undo it if it did harm."""
        plan = (
            geometry_of(problem).own_plan(self, snapshot, state, run)
            or _preconditioning.plan(self, problem, snapshot, state, run)
            or _step.plan(self, problem, snapshot, state, run)
        )
        launch, diagonal = snapshot, isinstance(plan.metric, DiagonalMetric)
        if not diagonal:
            run.options["preconditioning"] = True
            state["preconditioned"] = state.get("preconditioned", 0) + 1
        if self.momentum and (diagonal or _preconditioning.leaves_slow_directions(state)):
            launch = _momentum.launch(problem, snapshot, state, run)
        if diagonal:
            launch = _start.faded(problem, launch, plan, state)
        _record(plan, run)
        point = self._steps(problem, launch, plan, state, run)
        landed = problem.snapshot(point, run) if np.isfinite(point).all() else None
        if landed is not None and _safeguard.accept(problem, snapshot, landed, state):
            return landed
        if launch is snapshot:  # otherwise the launch takes the blame
            _safeguard.back_off(state)
        _momentum.restart(state)
        return snapshot

    def _printed_plan(self, problem: Problem, run: Run) -> Plan:
        n = problem.n_samples
        batch_size = self.batch_size or min(8, n)  # the paper's choice
        smoothness = problem.row_smoothness()
        if smoothness is not None and not smoothness.any():
            smoothness = None
        law = RowLaw(smoothness) if self.lipschitz_sampling and smoothness is not None else None
        if self.step_size != "theory":
            step_size, inner_steps = float(self.step_size), math.ceil(n / batch_size)
        elif smoothness is None:
            raise ValueError("step_size='theory' needs a Lipschitz constant, and this problem has none")
        elif not (mu := self.nu_f + problem.prox.strong_convexity):
            raise ValueError("step_size='theory' needs strong convexity: add an L2 penalty, or give nu_f")
        else:
            # Independent draws behave as a subset of endlessly many rows.
            rows, L = (2**62, law.mean) if law else (n, smoothness.max())
            step_size, inner_steps = theory.optimal_parameters(
                n=rows, L=L, mu=mu, batch_size=batch_size, rho=self.rho
            )
        plan = Plan(step_size, batch_size, self.inner_steps or inner_steps, law)
        _record(plan, run)
        return plan


def _record(plan: Plan, run: Run) -> None:
    run.options.update(
        step_size=float(plan.step_size), batch_size=plan.batch_size, inner_steps=plan.inner_steps
    )
    run.options["sampling"] |= plan.law is not None
