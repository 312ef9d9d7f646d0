from collections.abc import Callable

from compopt.newton._sweeps import Sweeps
from compopt.prox import Prox
from compopt.typing import Floats, Indices

class ScalarSweeps(Sweeps):
    def __init__(
        self,
        point: Floats,
        prox: Prox,
        step_of: Callable[[float, float, int], float | None],
        shape: tuple[int, ...],
        features: Indices,
        factor: float,
    ) -> None: ...
