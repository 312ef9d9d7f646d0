from compopt.prox.base import CatchUp
from compopt.typing import Floats, Indices

def advance(lazy: CatchUp, state: Floats, totals: Floats | None, features: Indices, now: float) -> None: ...
