"""Where a loss that has no `advances` falls for ever, as far as its derivatives show."""

import numpy as np

from compopt.loss.base import Loss
from compopt.typing import Floats

#: The margins that are tried. An exponential has not yet overflowed at the last.
MARGINS = 2.0 ** np.arange(9)
#: A derivative has faded at this share of its size at zero. One that ends at a kink jumps from far above it.
FADED = 1e-12


def escapes(loss: Loss, y: Floats) -> Floats:
    """For each row, the sign of the margins toward which its loss nears an infimum, or 0 if there is none."""
    with np.errstate(all="ignore"):
        start = np.asarray(loss.derivative(np.zeros(len(y)), y))
        signs, has_faded = -np.sign(start), np.zeros(len(y), bool)
        for margin in MARGINS[::-1]:
            shares = loss.derivative(margin * signs, y) / start
            signs *= (shares >= 0) & ((shares < FADED) | (margin < MARGINS[-1]))
            has_faded |= (shares > 0) & (shares < FADED)
            if not signs.any():
                break
    return signs * has_faded
