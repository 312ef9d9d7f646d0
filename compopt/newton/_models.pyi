from collections.abc import Callable

from compopt.matrix._selection import Selection
from compopt.typing import Floats, Indices

class QuadraticModel:
    size: int
    length: int
    read_cost: float
    add_cost: float
    work: float
    def slopes(self, variables: Indices) -> Floats: ...
    def block(self, variables: Indices) -> Floats: ...
    def block_along(
        self, variables: Indices, amounts: Floats, starts: Indices
    ) -> tuple[Floats, Floats, Callable[[Floats], Floats | None]]: ...
    def cost_along(self, size: float, count: float, blas_cost: float) -> float: ...

class Gram(QuadraticModel):
    def __init__(self, slopes: Floats, diagonal: Floats, matrix: Floats) -> None: ...

class Residual(QuadraticModel):
    def __init__(
        self,
        slopes: Floats,
        diagonal: Floats,
        columns: Selection,
        weights: Floats,
        total: float,
        means: Floats,
    ) -> None: ...

class Softmax(QuadraticModel):
    def __init__(
        self,
        slopes: Floats,
        diagonal: Floats,
        columns: Selection,
        p: Floats,
        own: Floats,
        shared: Floats,
        couplings: Floats,
        shifts: Floats,
    ) -> None: ...

def column_cost(columns: Selection) -> float: ...
