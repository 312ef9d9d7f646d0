"""Solves a problem whose loss has a kink as a series of smooth ones: the method of multipliers.

Each subproblem rounds the kink off over some width, and shifts the margins by that width times the dual point
so far. The derivatives at its solution are the next dual point. Unlike plain smoothing this converges without
the width going to zero, and for these piecewise linear losses it does so quickly.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from compopt._members import declared
from compopt.problem import LinearProblem, Problem, Snapshot
from compopt.problem._linear import with_term
from compopt.problem._parts import term_of
from compopt.reduction._envelope import Envelope
from compopt.reduction._subproblem import Reduction, SamePoint, Subproblem
from compopt.run import Run
from compopt.solver import Solver, State


@dataclass(frozen=True)
class Widths:
    """The constants are fitted, to random and real problems."""

    #: The first width, as a share of the mean distance to the kink, and the factor from each to the next.
    first: float = 1.0
    shrink: float = 0.2
    #: The least, as a share of the first. A narrower one would amplify the margins' rounding errors.
    least: float = 1e-7


WIDTHS = Widths()
#: The distances from the kink at which a loss is compared with two straight lines.
PROBES = (-1e6, -30.0, -0.7, -1e-3, 1e-3, 0.7, 30.0, 1e6)


class Smoothing(Reduction):
    """Runs a solver that needs a smooth loss on a `LinearProblem` with the hinge or the quantile loss.

    On a smooth problem, the solver runs as it is.

    Parameters
    ----------
    solver : str or Solver
        A name from `compopt.solvers()`, or an instance.
    **options
        Those of a solver that is given by name.
    """

    _option = "smoothing"

    def __init__(self, solver: str | Solver, **options: Any) -> None:
        super().__init__(solver, **options)
        self.takes = self.takes | {"nonsmooth"}  # type: ignore[misc]

    def objection(self, problem: Problem) -> str | None:
        if "nonsmooth" not in declared(problem).traits:
            return declared(self.solver).objection(problem)
        if not isinstance(problem, LinearProblem) or (envelope := _envelope(problem, 1.0)) is None:
            return "it smooths only two lines that meet at z = y, such as the hinge, on data in memory"
        return declared(self.solver).objection(with_term(problem, term_of(problem).replace(loss=envelope)))

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        if "nonsmooth" not in declared(problem).traits:
            return super().start(problem, snapshot, run)
        assert isinstance(problem, LinearProblem)
        distances = term_of(problem).targets - declared(problem).margins(snapshot.point, run)[:, 0]
        if problem.has_intercept and problem.classes is None:
            distances = distances - np.median(distances)
        width = WIDTHS.first * (float(np.abs(distances).mean()) or 1.0)
        state = {"dual": np.zeros((problem.n_samples, 1)), "width": width, "least": WIDTHS.least * width}
        smoothed = self._subproblem(problem, snapshot, state, run)
        assert smoothed is not None
        self.solver.start(smoothed.part, smoothed.start, run)  # which checks its options, and records them
        run.options[self._option] = True
        return state

    def _subproblem(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Subproblem | None:
        if "nonsmooth" not in declared(problem).traits:
            return None
        assert isinstance(problem, LinearProblem)
        envelope, shift = _envelope(problem, state["width"]), state["width"] * state["dual"]
        term = term_of(problem)
        part = with_term(
            problem, term.replace(loss=envelope, offset=shift if term.offset is None else term.offset + shift)
        )
        return SamePoint(problem, part, part.snapshot(problem.project(snapshot.point), run), True)

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        if "nonsmooth" not in declared(problem).traits:
            return super().epoch(problem, snapshot, state, run)
        smoothed = self._subproblem(problem, snapshot, state, run)
        assert smoothed is not None
        outcome = self._solve(smoothed, run)
        if not outcome.slow:  # otherwise the next epoch goes on with this subproblem
            state.update(
                dual=outcome.reached.derivatives, width=max(WIDTHS.shrink * state["width"], state["least"])
            )
        return dataclasses.replace(outcome.snapshot, dual=outcome.reached.derivatives)


def _envelope(problem: LinearProblem, width: float) -> Envelope | None:
    """That of the problem's loss, if it is two straight lines that meet at z = y."""
    if problem.n_outputs > 1:
        return None
    lower, upper = problem.loss.derivative(np.array([0.0, 2.0]), np.ones(2))
    sharp = Envelope(np.finfo(float).tiny, lower, upper, problem.classes is not None)
    y = term_of(problem).targets[:: 1 + problem.n_samples // len(PROBES)][: len(PROBES)].repeat(len(PROBES))
    z = y + np.resize(PROBES, len(y))
    if not np.allclose(problem.loss.value(z, y), sharp.value(z, y), rtol=1e-12, atol=0):
        return None
    return Envelope(width, lower, upper, problem.classes is not None)
