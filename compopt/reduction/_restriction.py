"""A problem in some of its features, and the maps between the two."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compopt.problem import Problem
from compopt.reduction._subproblem import Subproblem
from compopt.solver import State
from compopt.typing import Array, Floats, Indices


@dataclass(frozen=True)
class Restriction(Subproblem):
    features: Indices

    def widen(self, point: Floats) -> Floats:
        """The whole problem's flat point, with zeros outside the set."""
        wide = np.zeros(self.whole.size)
        wide[self._entries()] = point
        return wide

    def narrow_state(self, state: State) -> State:
        """A solver's state for the part: without caches, and with any array over the features cut down."""
        narrow = super().narrow_state(state)
        for key, value in narrow.items():
            if (index := self._index(value, self.whole)) is not None:
                narrow[key] = value[index]
        return narrow

    def widen_state(self, narrow: State, state: State) -> None:
        """Bring `state` up to date from the part's. Entries outside the set keep their values."""
        before = dict(state)
        state.clear()
        for key, value in narrow.items():
            if key.startswith("_"):
                continue
            if (index := self._index(value, self.part)) is None:
                state[key] = value
                continue
            shape = (self.whole.size,) if value.shape == (self.part.size,) else self.whole.shape
            if isinstance(old := before.get(key), np.ndarray) and old.shape != shape:
                state[key] = value  # it was never cut down
            # A new array that could as well be over the rows is left for the solver to make again.
            elif isinstance(old, np.ndarray) or len(value) != self.whole.n_samples:
                state[key] = np.array(old if isinstance(old, np.ndarray) else np.zeros(shape), value.dtype)
                state[key][index] = value

    def _entries(self) -> Indices:
        """Where the part's flat point lies in the whole's."""
        k = math.prod(self.whole.shape[1:])
        kept = np.append(self.features, self.whole.shape[0]) if self.whole.has_intercept else self.features
        return kept if k == 1 else (k * kept[:, None] + np.arange(k)).ravel()

    def _index(self, value: Any, problem: Problem) -> Array | None:
        """What picks the set out of an array shaped like a flat point or like x; None for anything else."""
        if not isinstance(value, np.ndarray):
            return None
        if value.shape == (problem.size,):
            return self._entries()
        return self.features if value.shape == problem.shape else None


def holds_points(state: State, problem: Problem) -> bool:
    """Whether a state has an array over the features."""
    shapes = (problem.size,), problem.shape
    return any(isinstance(value, np.ndarray) and value.shape in shapes for value in state.values())


def can_narrow(state: State, problem: Problem) -> bool:
    """Whether each array over the features can be told by its shape from one over the rows."""
    unclear = [shape for shape in ((problem.size,), problem.shape) if shape[0] == problem.n_samples]
    return not any(isinstance(value, np.ndarray) and value.shape in unclear for value in state.values())
