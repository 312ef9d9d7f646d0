"""Arrays as compiled code may read them."""

import numpy as np
from numpy.typing import ArrayLike

from compopt.typing import Array, Floats


def aligned(array: Array) -> Array:
    """The array, or a copy if it starts at an odd byte, as one that was unpickled from a message can."""
    return array if array.flags.aligned else array.copy()


def as_floats(value: ArrayLike) -> Floats:
    """Contiguous, aligned float64, with at least one dimension."""
    return aligned(np.ascontiguousarray(value, dtype=np.float64))


def read_only(array: Array) -> Array:
    """A view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view
