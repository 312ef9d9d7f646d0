from compopt.typing import Array, Floats, Indices
from compopt_solvers._ascent.steps import Step

class Sweeps:
    intercept: float
    mobility: float
    imbalance: float
    gap: float
    motion: float
    moved: float
    mass: float
    friction: float
    def __init__(
        self,
        values: Array,
        indices: Array | None,
        table: Floats,
        step: Step,
        x: Floats,
        inverse_l2: float,
        features: Floats | None,
    ) -> None: ...
    def measure(self, first: int, last: int) -> None: ...
    def visit(self, order: Indices, first: int, last: int, kept: int, slack: float) -> int: ...

def shuffle(order: Indices, seed: int) -> None: ...
