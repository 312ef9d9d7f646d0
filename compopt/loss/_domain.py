"""The domains of the losses' targets, and of their conjugates."""

import numpy as np

from compopt.typing import Array, Floats

#: How far, relatively, rounding may have carried a dual point out of a domain.
ROUNDING = 1e-12


def confine(values: Floats, u: Floats, lower: float, upper: float) -> Floats:
    """`values` where u lies between the bounds, give or take rounding, and inf elsewhere."""
    inside = (u >= lower - ROUNDING * abs(lower)) & (u <= upper + ROUNDING * abs(upper))
    return np.where(inside, values, np.inf)


def check_targets(y: Floats, outside: Array, rule: str) -> Floats:
    """y, unless a row is `outside` the domain that `rule` states. The error names a loss that would fit."""
    if outside.any():
        row = int(outside.argmax())
        value = repr(float(y[row])).removesuffix(".0")
        raise ValueError(f"{rule}, but y[{row}] is {value}. {_advice(y, y[row])}")
    return y


def _advice(y: Floats, refused: float) -> str:
    if refused == 0 and y.min() == 0:
        return "For amounts that may be zero use loss='tweedie'"
    if len(np.unique(y)) == 2:
        return "For two labels use loss='logistic'"
    if y.min() < 0:
        return "For numbers of either sign use loss='squared'"
    return "For counts use loss='poisson', or divide successes by trials and give the trials as sample_weight"
