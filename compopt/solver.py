"""The Solver interface."""

import abc
from typing import Any, ClassVar, TypeAlias

from compopt.problem import Problem, Snapshot
from compopt.run import Run

__all__ = ["Solver", "State"]

#: All that a solver remembers between epochs: arrays, numbers, strings and None, so that a checkpoint can
#: hold it. A key that starts with "_" is a cache: it is not saved, and must be rebuilt when it is missing.
State: TypeAlias = dict[str, Any]
#: The key under which an interrupted epoch may leave the point that it had reached, and its objective.
REACHED = "_reached"


class Solver(abc.ABC):
    """An algorithm. Its constructor takes its options, and it keeps nothing else on `self`.

    `solve` does the stopping, certifying, recording and checkpointing.
    """

    #: What it requires of a problem, out of `Problem.abilities`.
    needs: ClassVar[frozenset[str]] = frozenset()

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        """The state before the first epoch. `snapshot` is at the starting point."""
        return {}

    @abc.abstractmethod
    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        """Go on from `snapshot`, update `state` in place, and return the snapshot at the new iterate."""
