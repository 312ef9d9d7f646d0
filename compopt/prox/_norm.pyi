from numpy.typing import ArrayLike

from compopt.prox.base import Prox
from compopt.typing import Floats

def as_matrix(prox: Prox, x: ArrayLike) -> Floats: ...

class Norm(Prox): ...
