import numpy as np
from numpy.typing import NDArray

from compopt.typing import Floats, Indices

def partial_likelihood(
    margins: Floats, weights: Floats, events: NDArray, ends: Indices, efron: bool
) -> tuple[float, Floats, Floats]: ...
def hessian_times(
    rows: Floats,
    margins: Floats,
    weights: Floats,
    events: NDArray[np.uint8],
    ends: Indices,
    expected: Floats,
    terms: Floats,
) -> None: ...
def deviations(columns: Floats, order: Indices, shares: Floats, factors: Floats) -> Floats: ...
