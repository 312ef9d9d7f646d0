"""The function e^z, from whose conjugate those of the losses with a log or a logit link are built."""

import numpy as np

from compopt.typing import Floats

#: Stands in for zero under a logarithm that is then multiplied by zero.
TINY = 1e-300
#: Where e^z is e^30 times the mean, it is the divergence to twelve digits, and an upper bound on it.
DOMINANT = 30


def entropy(mean: Floats) -> Floats:
    """m log m - m, the conjugate of e^z. A mean that rounding has made negative counts as zero."""
    terms = np.asarray(np.maximum(mean, TINY))  # the one array of that size that is made
    np.log(terms, out=terms)
    terms -= 1
    terms *= mean
    terms[np.less(mean, 0)] = 0
    return terms[()]


def divergence(mean: Floats, z: Floats) -> Floats:
    """e^z + entropy(m) - m z. With t = z - log m it is m (e^t - 1 - t), which cancels far less."""
    with np.errstate(all="ignore"):
        t = z - np.log(mean)
        return np.where((mean > 0) & (t < DOMINANT), mean * (np.expm1(t) - t), np.exp(z))


def advances_to_zero(z: Floats, y: Floats) -> Floats:
    """`Loss.advances` where only a target of zero is never reached."""
    return np.where(np.asarray(y) == 0, np.negative(z), -np.abs(z))
