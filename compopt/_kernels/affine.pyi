from typing import Self

from compopt._kernels.inner import Iterate
from compopt.matrix.lines import Lines
from compopt.typing import Floats, Indices

class Affine(Iterate):
    def start(self, point: Floats, gradient: Floats, l2: float, batch_size: int) -> Self: ...
    def foresee(self) -> Self: ...

class SharedAffine(Affine):
    def share(self, pieces: Lines, edges: Indices, batch_size: int) -> Self: ...
