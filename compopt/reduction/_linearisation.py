"""Solves a problem under a concave penalty as a series of weighted lassos (Zou and Li, 2008).

Each replaces the penalty by its tangent in |x| at the point so far. That lies above it, so P never rises.
"""

import dataclasses
from typing import Any

import numpy as np

from compopt._members import declared
from compopt.problem import Problem, Snapshot
from compopt.prox import L1
from compopt.reduction._subproblem import Reduction, SamePoint, Subproblem
from compopt.run import Run
from compopt.solver import Solver, State


class Linearisation(Reduction):
    """Runs a solver that needs a convex penalty under one that has a `tangent`, as `MCP` and `SCAD` do.

    Under a convex penalty, the solver runs as it is.

    Parameters
    ----------
    solver : str or Solver
        A name from `compopt.solvers()`, or an instance.
    **options
        Those of a solver that is given by name.
    """

    _option = "linearisation"

    def __init__(self, solver: str | Solver, **options: Any) -> None:
        super().__init__(solver, **options)
        self.takes = self.takes | {"nonconvex"}  # type: ignore[misc]

    def objection(self, problem: Problem) -> str | None:
        if declared(problem.prox).convex:
            return declared(self.solver).objection(problem)
        if declared(problem.prox).tangent(np.zeros(problem.shape)) is None or problem.n_outputs > 1:
            return (
                "it linearises only MCP and SCAD, or a penalty with a tangent, under a loss with one output"
            )
        return declared(self.solver).objection(declared(problem).with_prox(L1(1.0)))

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        if (tangent := self._subproblem(problem, snapshot, {}, run)) is None:
            return super().start(problem, snapshot, run)
        state = super().start(tangent.part, tangent.start, run)
        run.options[self._option] = True
        return state

    def _subproblem(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Subproblem | None:
        prox = declared(problem.prox)
        if prox.convex or (weights := prox.tangent(problem.coefficients(snapshot.point))) is None:
            return None
        part = declared(problem).with_prox(L1(1.0, weights))
        start = dataclasses.replace(
            snapshot, objective=snapshot.value + part.penalty(snapshot.point), dual=None
        )
        return SamePoint(problem, part, start, is_last=False)
