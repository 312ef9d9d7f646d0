from compopt.loss import Loss
from compopt.matrix.lines import Lines
from compopt.typing import Floats, Indices

class BatchModel:
    compiled: bool
    n_threads: int
    def __init__(
        self,
        rows: Lines,
        loss: Loss,
        y: Floats,
        weights: Floats | None,
        offset: Floats | None,
        k: int,
        intercept: bool,
        n_threads: int,
    ) -> None: ...
    def snapshot(self, point: Floats) -> tuple[float, Floats, Floats, Floats]: ...
    def batch_gradient(
        self, point: Floats, rows: Indices, importance: Floats | None, reference: Floats | None
    ) -> Floats: ...
