import numpy as np
from numpy.typing import NDArray

from compopt.typing import Floats, Indices

def running_maxima(values: Floats, heads: NDArray[np.uint8]) -> None: ...
def carry(rows: Floats, factors: Floats, backward: bool) -> None: ...
def concordant(
    ranks: Indices, weights: Floats, fails: NDArray[np.uint8], count: int
) -> tuple[float, float]: ...
