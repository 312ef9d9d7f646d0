from compopt.prox import Prox
from compopt.typing import Floats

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
