from compopt._typing import Floats
from compopt.prox import Prox

def iterate(
    prox: Prox,
    shape: tuple[int, ...],
    steps: Floats,
    inverse: Floats,
    rho: float,
    point: Floats,
    roots: Floats,
    pull: Floats,
    move: Floats,
    dual: Floats,
    count: int,
) -> tuple[Floats, float, float, float]: ...
