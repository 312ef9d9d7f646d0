"""The Solver interface."""

import abc
import enum
from typing import Any, ClassVar, TypeAlias

from compopt.problem import Problem, Snapshot
from compopt.run import Run

__all__ = ["Solver", "State"]

#: All that a solver remembers between epochs: arrays, numbers, strings, None and dicts of these, so that a
#: checkpoint can hold it. A key that starts with "_" is a cache: it is not saved, and must be rebuilt when it
#: is missing.
State: TypeAlias = dict[str, Any]


class Reserved(enum.Enum):
    """Keys for the core's own parts of a state. They are not strings, so no key of a solver can clash."""

    TUNING = "tuning"


class Solver(abc.ABC):
    """An algorithm. Its constructor takes its options, and it keeps nothing else on `self`.

    `solve` does the stopping, certifying, recording and checkpointing.

    Attributes
    ----------
    needs : frozenset of str
        What it requires of a problem, out of `Problem.abilities`.
    takes : frozenset of str
        The `Problem.traits` that it can cope with. By default it needs a smooth loss and a convex R.
    """

    needs: ClassVar[frozenset[str]] = frozenset()
    takes: ClassVar[frozenset[str]] = frozenset()

    def objection(self, problem: Problem) -> str | None:
        """Say why this solver cannot take a problem that has all that it `needs`.

        Parameters
        ----------
        problem : Problem

        Returns
        -------
        str or None
            A reason, such as "it needs an L2 penalty", with which `solve` refuses the problem.
            None, the default, accepts it.
        """
        return None

    def start(self, problem: Problem, snapshot: Snapshot, run: Run) -> State:
        """Make the state for the first epoch.

        Parameters
        ----------
        problem : Problem
        snapshot : Snapshot
            That of the starting point.
        run : Run

        Returns
        -------
        State
        """
        return {}

    @abc.abstractmethod
    def epoch(self, problem: Problem, snapshot: Snapshot, state: State, run: Run) -> Snapshot:
        """Go on from a snapshot.

        Parameters
        ----------
        problem : Problem
        snapshot : Snapshot
            What the last epoch returned. It must not be modified.
        state : State
            To be updated in place.
        run : Run

        Returns
        -------
        Snapshot
            That of the new iterate.
        """
