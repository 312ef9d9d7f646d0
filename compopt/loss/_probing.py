"""What can be learnt of a third party's loss from its values and derivatives."""

import numpy as np

from compopt.loss._form import ConjugateForm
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


def has_form(loss: Loss, form: ConjugateForm) -> bool:
    """Whether the loss is the one that it declares, at margins of all sizes."""
    z = np.concatenate([MARGINS, -MARGINS, 1 / MARGINS, -1 / MARGINS]) * 0.9
    y = np.resize([1.0, -1.0] if form.is_signed else [1.0, -0.3, 40.0], len(z))
    residuals, signs = z - y, y if form.is_signed else 1.0
    s = signs * np.clip(signs * residuals / (form.softness or np.finfo(float).eps), form.lower, form.upper)
    return bool(
        np.allclose(loss.value(z, y), s * (residuals - form.softness * s / 2), rtol=FADED, atol=FADED)
    )
