from compopt.matrix import Lines
from compopt.typing import Floats, Indices
from compopt_solvers._ascent.steps import DualStep

PADDING: int

class DualSweeps:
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
        lines: Lines,
        table: Floats,
        step: DualStep,
        x: Floats,
        inverse_l2: float,
        features: Floats | None,
    ) -> None: ...
    def measure(self, order: Indices, first: int, last: int, factors: Floats | None) -> None: ...
    def visit(self, order: Indices, first: int, last: int, kept: int, slack: float) -> int: ...

def shuffle(order: Indices, seed: int) -> None: ...
