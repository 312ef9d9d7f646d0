from compopt.prox.base import CatchUp
from compopt.typing import Floats

class ElasticNetCatchUp(CatchUp):
    def __init__(
        self, steps: float | Floats, l1: float, l2: float, weights: Floats, lower: Floats, upper: Floats
    ) -> None: ...
