"""The domains of the losses' conjugates."""

import numpy as np

from compopt.typing import Floats

#: How far, relatively, rounding may have carried a dual point out of a domain.
ROUNDING = 1e-12


def confine(values: Floats, u: Floats, lower: float, upper: float) -> Floats:
    """`values` where u lies between the bounds, give or take rounding, and inf elsewhere."""
    inside = (u >= lower - ROUNDING * abs(lower)) & (u <= upper + ROUNDING * abs(upper))
    return np.where(inside, values, np.inf)
