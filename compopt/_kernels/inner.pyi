from typing import Self

from compopt._kernels.model import Model
from compopt._kernels.rows import Rows
from compopt.prox.base import CatchUp, Prox
from compopt.typing import Floats, Indices

class Iterate:
    def __init__(
        self,
        model: Model,
        point: Floats,
        gradient: Floats,
        steps: float | Floats,
        intercept_step: float,
        average: bool,
    ) -> None: ...
    def run(
        self, rows: Indices, importance: Floats | None, size: int, reference: Floats | None, refresh: bool
    ) -> None: ...
    def result(self) -> Floats: ...
    def gradient(self) -> Floats: ...

class Eager(Iterate):
    def start(
        self, point: Floats, gradient: Floats, prox: Prox, shape: tuple[int, ...], centres: Floats | None
    ) -> Self: ...

class Affine(Iterate):
    def start(self, point: Floats, gradient: Floats, l2: float, batch_size: int) -> Self: ...

class SharedAffine(Affine):
    def share(self, pieces: Rows, edges: Indices, batch_size: int) -> Self: ...

class Stamped(Iterate):
    def start(self, point: Floats, gradient: Floats, catch_up: CatchUp) -> Self: ...

class SharedStamped(Stamped):
    def share(self, pieces: Rows, batch_size: int) -> Self: ...
