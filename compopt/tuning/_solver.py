"""The frame of a variance-reduced solver: as printed under a named step size, and tuned otherwise."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from compopt import theory
from compopt._kernels.sampling import RowLaw
from compopt._typing import Floats
from compopt.errors import check_number
from compopt.problem import Plan, Problem, Snapshot
from compopt.run import Run
from compopt.solver import Solver, State
from compopt.tuning import _momentum, _preconditioning, _safeguard, _step, _working_set
from compopt.tuning._options import LEVERS, Levers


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
            return problem.snapshot(self.inner_loop(problem, snapshot, state["_plan"], state, run), run)
        if snapshot.objective == math.inf:
            snapshot = problem.snapshot(problem.project(snapshot.point), run)
        narrowed = (
            _working_set.solve_round(self._tuned_epoch, problem, snapshot, state, run)
            if self.working_set
            else None
        )
        return narrowed or self._tuned_epoch(problem, snapshot, state, run)

    def _tuned_epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        plan = _preconditioning.plan(self, problem, snapshot, state, run) or _step.plan(
            self, problem, snapshot, state, run
        )
        _record(plan, run)
        launch = (
            _momentum.launch(problem, snapshot, state, run)
            if self.momentum and ("hessian" not in state or _preconditioning.P.get("mom"))
            else snapshot
        )
        point = self.inner_loop(problem, launch, plan, state, run)
        landed = problem.snapshot(point, run) if np.isfinite(point).all() else None
        if landed is not None and _safeguard.accept(problem, snapshot, landed, state):
            return landed
        if launch is snapshot:
            _safeguard.back_off(state)
        _momentum.restart(state)
        return snapshot

    def _printed_plan(self, problem: Problem, run: Run) -> Plan:
        n = problem.n_samples
        batch_size = self.batch_size or min(8, n)  # the paper's choice
        smoothness = (
            problem.row_smoothness() if self.lipschitz_sampling or self.step_size == "theory" else None
        )
        law = (
            RowLaw(smoothness)
            if self.lipschitz_sampling and smoothness is not None and smoothness.any()
            else None
        )
        if self.step_size == "theory":
            mu = self.nu_f + problem.prox.strong_convexity
            if smoothness is None or not smoothness.any():
                raise ValueError(
                    "step_size='theory' needs a positive Lipschitz constant, and this problem has none"
                )
            if not mu:
                raise ValueError("step_size='theory' needs strong convexity: add an L2 penalty, or give nu_f")
            # Independent draws behave as a subset of endlessly many rows.
            step_size, inner_steps = theory.optimal_parameters(
                n=2**62 if law else n,
                L=law.mean if law else smoothness.max(),
                mu=mu,
                batch_size=batch_size,
                rho=self.rho,
            )
        else:
            step_size, inner_steps = float(self.step_size), math.ceil(n / batch_size)
        plan = Plan(step_size, batch_size, self.inner_steps or inner_steps, law)
        _record(plan, run)
        return plan


def _record(plan: Plan, run: Run) -> None:
    run.options.update(
        step_size=float(plan.step_size), batch_size=plan.batch_size, inner_steps=plan.inner_steps
    )
    run.options["sampling"] |= plan.law is not None
