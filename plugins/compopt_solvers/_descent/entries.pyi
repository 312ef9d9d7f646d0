from compopt.prox import SeparableForm
from compopt.typing import Floats, Indices
from compopt_solvers._descent.sweeps import Sweeps

class EntrySweeps(Sweeps):
    def __init__(self, point: Floats, form: SeparableForm, features: Indices, factor: float) -> None: ...

def excess_pulls(gradient: Floats, l1: Floats, lower: Floats, upper: Floats, share: float) -> Floats: ...
