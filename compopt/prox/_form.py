"""The formulas that a penalty may declare."""

from typing import NamedTuple

from compopt.typing import Floats, Indices


class SeparableForm(NamedTuple):
    """Σ_j l1_j |x_j| + l2_j x_j²/2 for lower <= x <= upper.

    Attributes
    ----------
    l1, l2, lower, upper : ndarray
        Each has one number per feature.
    """

    l1: Floats
    l2: Floats
    lower: Floats
    upper: Floats


class BlockForm(NamedTuple):
    """A sum over disjoint blocks of features of strength ‖x‖ + l1 ‖x‖₁ + l2 ‖x‖²/2, for x >= lower."""

    #: Each feature's block. One in no group is a block of its own, with a number past the last group's.
    labels: Indices
    #: Those four numbers for each group, and then for no group. `lower` is 0 or -inf.
    terms: Floats
