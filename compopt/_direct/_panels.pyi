from compopt.matrix import Lines
from compopt.run import Run
from compopt.typing import Floats, Indices

class Panels:
    width: int
    def __init__(
        self,
        lines: Lines,
        by_columns: bool,
        centres: Floats | None,
        scales: Floats | None,
        extra: Floats | None,
        listed: Indices | None = None,
    ) -> None: ...
    def keep(self, numbers: int) -> None: ...
    def grams(self, weights: Floats, labels: Indices | None, count: int, run: Run) -> Floats: ...
    def moments(self, weights: Floats, run: Run) -> tuple[Floats, Floats]: ...
