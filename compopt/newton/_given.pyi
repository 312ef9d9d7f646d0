from compopt.run import Run
from compopt.typing import Floats

class GivenMatrix:
    def __init__(
        self, matrix: Floats, form: Floats, run: Run, dependent: float = ..., repeatable: bool = False
    ) -> None: ...
    def minimise(self, start: Floats, slope: Floats, l1: Floats) -> Floats: ...
