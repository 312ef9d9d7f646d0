from compopt._kernels.model import BatchModel
from compopt.typing import Floats, Indices

class Iterate:
    def __init__(
        self,
        model: BatchModel,
        point: Floats,
        gradient: Floats,
        steps: float | Floats,
        intercept_step: float,
        average: bool,
    ) -> None: ...
    def run(
        self, rows: Indices, importance: Floats | None, size: int, reference: Floats | None, refresh: bool
    ) -> None: ...
    def scale_steps(self, factor: float) -> None: ...
    def result(self) -> Floats: ...
    def gradient(self) -> Floats: ...
