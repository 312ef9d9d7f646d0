"""Draws rows in proportion to their curvature, so that the step can follow its mean and not its maximum."""

import math
from dataclasses import dataclass

import numpy as np

from compopt._kernels.sampling import RowLaw
from compopt.typing import Floats


@dataclass
class SamplingState:
    #: The rows' second derivatives, with a fading memory for those that are now zero.
    remembered: Floats | None = None
    #: The sampling distribution, up to a factor, and its alias table.
    weights: Floats | None = None
    _table: RowLaw | None = None


@dataclass(frozen=True)
class Sampling:
    """All the constants are fitted, to the race."""

    #: Every row also gets this share of the mean, since its curvature may grow during the epoch.
    floor: float = 0.3
    #: A distribution is good enough while no reweighted row is more than this many times as curved as the
    #: mean. Large batches forgive more.
    slack: float = 1.5
    large_batch_slack: float = 4.0
    #: What a row keeps of its last curvature in each epoch that it spends on a straight stretch of its loss.
    memory: float = 0.6

    def remember(self, state: SamplingState, second_derivatives: Floats) -> Floats:
        """A row that has just left the curved part of a hinge is near its edge, and is likely to return."""
        if state.remembered is not None:
            state.remembered = np.where(
                second_derivatives > 0, second_derivatives, self.memory * state.remembered
            )
        elif not second_derivatives.min() > 0:
            state.remembered = second_derivatives
        return second_derivatives if state.remembered is None else state.remembered

    def choose(
        self, state: SamplingState, curvatures: Floats, *, allowed: bool, large_batches: bool = False
    ) -> tuple[RowLaw | None, float]:
        """The distribution, or None for uniform batches, and the largest curvature of a reweighted row."""
        mean, largest = float(curvatures.mean()), float(curvatures.max())
        if not allowed or not self.slack * mean < largest < math.inf:
            return None, largest
        if state.weights is not None:
            reweighted = float((curvatures / state.weights).max() * state.weights.mean())
            if reweighted <= (self.large_batch_slack if large_batches else self.slack) * mean:
                state._table = state._table or RowLaw(state.weights)
                return state._table, reweighted
        state._table = None  # before its successor is built, to save memory
        state.weights = curvatures + self.floor * mean
        state._table = RowLaw(state.weights)
        return state._table, (1 + self.floor) * mean * largest / (largest + self.floor * mean)


SAMPLING = Sampling()
