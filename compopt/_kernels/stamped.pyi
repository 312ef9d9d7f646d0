from typing import Self

from compopt._kernels.inner import Iterate
from compopt.matrix.lines import Lines
from compopt.prox.base import CatchUp, Prox
from compopt.typing import Floats

class Stamped(Iterate):
    def start(self, point: Floats, gradient: Floats, prox: Prox, catch_up: CatchUp) -> Self: ...

class SharedStamped(Stamped):
    def share(self, pieces: Lines, batch_size: int) -> Self: ...
