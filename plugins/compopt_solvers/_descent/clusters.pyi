from compopt.prox import Slope
from compopt.typing import Floats
from compopt_solvers._descent.sweeps import Sweeps

class ClusterSweeps(Sweeps):
    prox: Slope
    def __init__(self, point: Floats, prox: Slope) -> None: ...
