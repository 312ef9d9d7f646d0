from compopt.newton._sweeps import Sweeps
from compopt.prox import Slope
from compopt.typing import Floats

class ClusterSweeps(Sweeps):
    prox: Slope
    def __init__(self, point: Floats, prox: Slope) -> None: ...
