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
def division(n: int, length: int, size: int, by_pairs: bool, n_threads: int) -> tuple[int, int]: ...
