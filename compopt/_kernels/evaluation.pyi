from compopt.loss import Loss
from compopt.typing import Floats

def evaluate(loss: Loss, z: Floats, y: Floats, weights: Floats | None) -> tuple[Floats, Floats, Floats]: ...
