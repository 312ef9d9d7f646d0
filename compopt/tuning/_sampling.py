"""Draws rows in proportion to their curvature, so that the step can follow its mean and not its maximum."""

import math

import numpy as np

from compopt._kernels.sampling import RowLaw
from compopt.solver import State
from compopt.typing import Floats

#: Every row also gets this share of the mean, since its curvature may grow during the epoch.
FLOOR = 0.3
#: A law is good enough while no reweighted row is more than this many times as curved as the mean.
SLACK = 1.5
#: What a row keeps of its last curvature in each epoch that it spends on a straight stretch of its loss.
MEMORY = 0.6


def remember(bends: Floats, state: State) -> Floats:
    """A row that has just left the curved part of a hinge is near its edge, and is likely to return."""
    if "bends" in state:
        bends = state["bends"] = np.where(bends > 0, bends, MEMORY * state["bends"])
    elif not bends.min() > 0:
        state["bends"] = bends
    return bends


def choose(
    curvatures: Floats, state: State, *, allowed: bool, slack: float = SLACK
) -> tuple[RowLaw | None, float]:
    """The law, or None for uniform batches, and the largest curvature of a reweighted row."""
    mean, largest = float(curvatures.mean()), float(curvatures.max())
    if not allowed or not SLACK * mean < largest < math.inf:
        return None, largest
    if "law" in state:
        reweighted = float((curvatures / state["law"]).max() * state["law"].mean())
        if reweighted <= slack * mean:
            if "_law" not in state:
                state["_law"] = RowLaw(state["law"])
            return state["_law"], reweighted
    state.pop("_law", None)  # before its successor is built, to save memory
    state["law"] = curvatures + FLOOR * mean
    state["_law"] = RowLaw(state["law"])
    return state["_law"], (1 + FLOOR) * mean * largest / (largest + FLOOR * mean)
