from numpy.typing import ArrayLike

from compopt._typing import Floats
from compopt.prox._norm import Norm

class Slope(Norm):
    def __init__(self, strengths: ArrayLike) -> None: ...
    @property
    def strengths(self) -> Floats: ...
