"""The formula of a loss whose conjugate is a parabola on an interval."""

import math
from typing import NamedTuple


class ConjugateForm(NamedTuple):
    """loss*(s) = s y + softness s²/2 on an interval. The defaults are those of least squares.

    Attributes
    ----------
    softness : float
        With none, the loss has a kink.
    lower, upper : float
        The ends of the interval.
    is_signed : bool
        Whether they bound s y, for labels y of -1 and 1, and not s.
    """

    softness: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    is_signed: bool = False
