from compopt.newton._sweeps import Sweeps
from compopt.prox import SeparableForm
from compopt.typing import Floats, Indices

class EntrySweeps(Sweeps):
    def __init__(self, point: Floats, form: SeparableForm, features: Indices, factor: float) -> None: ...
