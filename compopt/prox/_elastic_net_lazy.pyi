from compopt._typing import Floats
from compopt.prox.base import CatchUp

class ElasticNetCatchUp(CatchUp):
    def __init__(
        self, steps: float | Floats, l1: float, l2: float, weights: Floats, lower: Floats, upper: Floats
    ) -> None: ...
