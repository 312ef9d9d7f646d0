from numpy.typing import ArrayLike

from compopt.prox._norm import Norm
from compopt.typing import Floats

class Slope(Norm):
    def __init__(self, strengths: ArrayLike) -> None: ...
    @property
    def strengths(self) -> Floats: ...
