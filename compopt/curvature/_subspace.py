"""Some of the directions in which a linear model's flat point can move."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from compopt._members import declared
from compopt.matrix import as_matrix
from compopt.problem._design import Design
from compopt.problem._linear_base import LinearBase
from compopt.run import Run
from compopt.typing import Array, Floats, Indices


@dataclass(frozen=True, eq=False)
class Subspace:
    """The intercept and some entries of x. Its own coordinates are those of a model on fewer columns."""

    #: Which entries of the flat point move, as (d + intercept) × k.
    moving: Array
    #: The features that have such an entry; at least one.
    features: Indices
    d: int
    #: Whether they all move by the same amount, and so act as one column, their sum.
    tied: bool = False

    @classmethod
    def of(cls, problem: LinearBase, entries: Array | bool, *, tied: bool = False) -> Self:
        """`entries` says which of x move, for each feature or for each entry."""
        d = problem.shape[0]
        moving = np.ones((d + problem.has_intercept, problem.n_outputs), bool)
        moving[:d] = np.reshape(entries, (d, -1)) if np.ndim(entries) else entries
        features = np.flatnonzero(moving[:d].any(axis=1))
        return cls(moving, features if len(features) else np.zeros(1, np.intp), d, tied)

    @property
    def size(self) -> int:
        """The number of its coordinates."""
        return self.moving.shape[1] * ((1 if self.tied else len(self.features)) + len(self.moving) - self.d)

    def contract(self, flat: Floats) -> Floats:
        """A gradient of the whole problem, in its coordinates. Entries that do not move are zero."""
        table = np.where(self.moving, flat.reshape(self.moving.shape), 0)
        return np.append(self.combine(table[: self.d]), table[self.d :])

    def combine(self, per_feature: Floats) -> Floats:
        """Sums over the features of each of its columns."""
        chosen = per_feature[self.features]
        return chosen.sum(axis=0, keepdims=True) if self.tied else chosen

    def expand(self, move: Floats) -> Floats:
        """One of its moves, as a move of the whole problem."""
        table, own = np.zeros(self.moving.shape), move.reshape(-1, self.moving.shape[1])
        count = len(own) - (len(table) - self.d)
        table[self.features], table[self.d :] = own[:count], own[count:]
        return table.ravel()

    def design(self, whole: Design, run: Run) -> Design:
        """Its columns."""
        if self.tied:
            ones = np.zeros((self.d, 1))
            ones[self.features] = 1
            sums = as_matrix(whole.matrix.multiply(ones, run.n_threads))
            means = None if whole.means is None else self.combine(whole.means)
            return Design(
                sums, declared(whole).weights, self.combine(np.sqrt(whole.mean_squares)) ** 2, means
            )
        return whole if len(self.features) == self.d else whole.select(self.features, run.n_threads)
