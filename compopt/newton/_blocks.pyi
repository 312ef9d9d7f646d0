from compopt.newton._sweeps import Sweeps
from compopt.typing import Floats, Indices

class BlockSweeps(Sweeps):
    starts: Indices
    terms: Floats
    def __init__(self, point: Floats, starts: Indices, terms: Floats) -> None: ...
