from numpy.typing import ArrayLike

from compopt._typing import Floats
from compopt.prox.base import Prox

def as_matrix(prox: Prox, x: ArrayLike) -> Floats: ...

class Norm(Prox): ...
