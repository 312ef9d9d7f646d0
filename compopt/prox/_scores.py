"""Entry scores for features that only a bound holds at zero."""

import numpy as np

from compopt.typing import Floats


def one_sided_scores(pulls: Floats) -> Floats:
    """0 where there is no pull off the bound, and otherwise from 2 to 3, rising with the pull.

    There is no threshold to divide by, and even the least pull must score above 1.
    """
    return np.where(pulls > 0, 2 + pulls / max(pulls.max(), np.finfo(float).tiny), 0.0)
