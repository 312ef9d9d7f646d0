from collections.abc import Callable

from compopt.matrix._selection import Selection
from compopt.matrix.lines import Lines
from compopt.typing import Floats, Indices

def gram(
    X: Lines,
    rows: Indices,
    weights: Floats,
    centres: Floats | None,
    n_threads: int,
    between: Callable[[], None] | None = None,
) -> Floats: ...
def division(n: int, length: int, size: int, by_pairs: bool, n_threads: int) -> tuple[int, int]: ...
def extend_gram(
    A: Selection,
    weights: Floats,
    centres: Floats,
    known: int,
    size: int,
    out: Floats,
    between: Callable[[], None],
) -> None: ...
