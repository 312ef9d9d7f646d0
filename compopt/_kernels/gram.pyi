from collections.abc import Callable

from compopt._kernels.rows import Rows
from compopt.typing import Floats, Indices

def gram(
    X: Rows,
    rows: Indices,
    weights: Floats,
    centres: Floats | None,
    n_threads: int,
    between: Callable[[], None] | None = None,
) -> Floats: ...
