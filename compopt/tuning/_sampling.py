"""Draws rows in proportion to their curvature, so that the step can follow its mean and not its maximum."""

import math

from compopt._kernels.sampling import RowLaw
from compopt._typing import Floats

#: Every row also gets this share of the mean, since its curvature may grow during the epoch.
FLOOR = 0.3


def choose(curvatures: Floats, allowed: bool) -> tuple[RowLaw | None, float]:
    """The law, or None for uniform batches, and the largest curvature of a reweighted row."""
    mean, largest = float(curvatures.mean()), float(curvatures.max())
    if not allowed or not 1.5 * mean < largest < math.inf:
        return None, largest
    return RowLaw(curvatures + FLOOR * mean), (1 + FLOOR) * mean * largest / (largest + FLOOR * mean)
