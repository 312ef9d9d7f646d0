from compopt.typing import Floats, Indices
from compopt_solvers._descent.sweeps import Sweeps

class BlockSweeps(Sweeps):
    starts: Indices
    terms: Floats
    def __init__(self, point: Floats, starts: Indices, terms: Floats) -> None: ...
