"""Type aliases, for the package and for annotating plugins."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

__all__ = ["Array", "Floats", "Indices"]

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Array: TypeAlias = NDArray[Any]
#: A dense array or a SciPy sparse matrix.
Matrix: TypeAlias = Any
