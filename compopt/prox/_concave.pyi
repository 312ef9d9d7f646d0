from numpy.typing import ArrayLike

from compopt.prox.base import Prox
from compopt.typing import Floats

class _FoldedConcave(Prox):
    @property
    def strength(self) -> float: ...
    @property
    def gamma(self) -> float: ...
    def derivative(self, x: ArrayLike) -> Floats: ...

class MCP(_FoldedConcave):
    def __init__(self, strength: float, gamma: float = 3.0) -> None: ...

class SCAD(_FoldedConcave):
    def __init__(self, strength: float, gamma: float = 3.7) -> None: ...
