"""An easier problem that stands in for a whole one, and how long to stay on it."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from compopt import registry
from compopt._duality._gap import penalty_gaps
from compopt._members import declared
from compopt.problem import Problem, Snapshot
from compopt.run import Run, Shared
from compopt.solver import Solver, State
from compopt.typing import Floats


class Outcome(NamedTuple):
    #: The part's last snapshot, and the whole problem's there.
    reached: Snapshot
    snapshot: Snapshot
    #: Whether any epoch moved, and whether the epochs ran out.
    moved: bool
    slow: bool


@dataclass(frozen=True)
class Stay:
    """All the constants are fitted, to the race."""

    #: Unless it is the last, a subproblem is left once an epoch gains no more than this share of all it has.
    rough: float = 0.12
    #: The last is solved to this share of the tolerance or, without a gap, until an epoch gains this share
    #: of the squared tolerance: a residual will decide, and the objective moves as its square.
    tolerance: float = 0.7
    settled: float = 0.01
    most_epochs: int = 40


STAY = Stay()


@dataclass(frozen=True)
class Subproblem(abc.ABC):
    whole: Problem
    part: Problem
    #: The part's snapshot at the whole problem's point.
    start: Snapshot
    #: Whether its answer is likely to be the whole problem's, and so worth finding exactly.
    is_last: bool

    @abc.abstractmethod
    def widen(self, point: Floats) -> Floats:
        """The whole problem's flat point."""

    def narrow_state(self, state: State) -> State:
        """A rule's state for the part. Its caches are about the whole."""
        return {key: value for key, value in state.items() if not key.startswith("_")}

    def widen_state(self, narrow: State, state: State) -> None:
        """Bring `state` up to date from the part's. An array in the part's coordinates is of no use."""
        shapes = (self.part.size,), self.part.shape
        stale = {
            key for key, value in narrow.items() if isinstance(value, np.ndarray) and value.shape in shapes
        }
        kept = {key: value for key, value in narrow.items() if key in state or key not in stale}
        state.clear()
        state.update(Subproblem.narrow_state(self, kept))

    def solve(self, epoch: Callable[[Snapshot], Snapshot], run: Run) -> Outcome:
        """Run epochs on the part for as long as they pay."""
        current, slow = self.start, False
        try:
            for _ in range(STAY.most_epochs):
                before, current = current, epoch(current)
                gain = before.objective - current.objective
                enough = not self.is_last and 0 < gain <= STAY.rough * (
                    self.start.objective - current.objective
                )
                if enough or (current is not before and self._is_solved(current, gain, run)) or run.expired():
                    break
            else:
                slow = True
        except BaseException:  # after Ctrl-C: a subproblem may be most of the solve
            run._reached = self.widen(current.point), current.objective
            raise
        return Outcome(
            current, self.whole.snapshot(self.widen(current.point), run), current is not self.start, slow
        )

    def _is_solved(self, snapshot: Snapshot, gain: float, run: Run) -> bool:
        part, size = self.part, abs(snapshot.objective)
        rounding, shares = (
            declared(part).rounding(snapshot),
            penalty_gaps(part, snapshot.point, snapshot.gradient),
        )
        # Shrinking the dual point by t costs a smooth loss only the square of 1 - t, but a kink all of it.
        kink = abs(snapshot.value) * ("nonsmooth" in declared(self.whole).traits)
        gaps = [gap + (1 - t) * kink for t, gap in shares.items()]
        if not gaps:
            return gain <= max(STAY.settled * run.tol**2 * size, rounding)
        # These gaps are R's share alone, which says nothing of the intercept, or at zero.
        partial = part.has_intercept or not snapshot.point.any()
        closed = min(gaps) <= max(STAY.tolerance * run.tol * size, rounding)
        return closed and not (partial and gain > run.tol * size)


@dataclass(frozen=True)
class SamePoint(Subproblem):
    """One in the whole problem's own coordinates."""

    def widen(self, point: Floats) -> Floats:
        return point


class Reduction(Solver):
    """A solver that runs another on subproblems, and starts it afresh on each."""

    #: The key of `Result.options` that says whether there was one.
    _option: str

    def __init__(self, solver: str | Solver, **options: Any) -> None:
        self.solver = registry.create("solver", solver, **options) if isinstance(solver, str) else solver
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be a name or a compopt.Solver instance, not {solver!r}")
        if options and self.solver is solver:
            raise TypeError(f"options ({', '.join(options)}) go with a solver's name, not with an instance")
        self.needs, self.takes = self.solver.needs, declared(self.solver).takes  # type: ignore[misc]

    @abc.abstractmethod
    def _subproblem(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Subproblem | None:
        """The next, or None where one would not help."""

    def objection(self, problem: Problem) -> str | None:
        return declared(self.solver).objection(problem)

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        whole = self.solver.start(problem, snapshot, run)
        run.options[self._option] = False
        return {"whole": whole, "subproblems": 0}

    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        feasible = snapshot.objective < np.inf
        if feasible and (subproblem := self._subproblem(problem, snapshot, state, run)):
            state.update(whole=None, subproblems=state["subproblems"] + 1)  # it would not know the next point
            return self._solve(subproblem, run).snapshot
        if state["whole"] is None:
            state["whole"] = self._restart(problem, snapshot, run)
        return self.solver.epoch(problem, snapshot, state["whole"], run)

    def _solve(self, subproblem: Subproblem, run: Run) -> Outcome:
        # What a solver carries along a path is about the whole problem's data.
        part, carried = subproblem.part, (run.carried, run._shared)
        run.carried, run._shared = {}, Shared()
        try:
            inner = self._restart(part, subproblem.start, run)
            return subproblem.solve(lambda now: self.solver.epoch(part, now, inner, run), run)
        finally:
            run.carried, run._shared = carried

    def _restart(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        """Start the solver again, which must not wipe the record of what has run."""
        record = dict(run.options)
        state = self.solver.start(problem, snapshot, run)
        run.options.update(record)
        return state
