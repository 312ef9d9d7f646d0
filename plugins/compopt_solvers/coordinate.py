"""Block coordinate descent on a growing set of features."""

from dataclasses import dataclass

from compopt import Problem, Run, Snapshot, Solver, hookimpl, newton
from compopt.solver import State


@dataclass(kw_only=True)
class Coordinate(Solver):
    """Proximal Newton steps whose models are minimised by block coordinate descent.

    It takes a `LinearProblem` with any smooth loss, or a `MarginProblem`. R may be an elastic net within
    bounds, a group lasso, SLOPE, or any prox with a `scalar_step` or a `tangent`, as MCP and SCAD have. An
    epoch lets features into a set, solves the problem in that set, and takes one snapshot. It has no options
    and draws no random numbers.
    """

    needs = frozenset({"columns"})
    takes = frozenset({"nonconvex"})

    def objection(self, problem: Problem) -> str | None:
        return newton.objection(problem)

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        run.options.update(tuned=True, working_set=True, newton_steps=0)
        return {}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        return newton.epoch(problem, snapshot, state, run)


@hookimpl
def compopt_solvers() -> dict[str, type]:
    return {"coordinate": Coordinate}
