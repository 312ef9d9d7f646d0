from compopt._typing import Floats, Indices
from compopt.prox.base import CatchUp

def advance(lazy: CatchUp, state: Floats, totals: Floats | None, features: Indices, now: float) -> None: ...
