from compopt.newton._sweeps import Sweeps
from compopt.typing import Floats, Indices

class EntrySweeps(Sweeps):
    def __init__(
        self, point: Floats, form: Floats, features: Indices | None = None, factor: float = 1
    ) -> None: ...
