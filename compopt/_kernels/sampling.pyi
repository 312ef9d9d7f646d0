from compopt.typing import Floats, Indices

class RowLaw:
    weights: Floats
    mean: float
    def __init__(self, weights: Floats) -> None: ...

class Sampler:
    def __init__(self, n: int, size: int, seed: int, law: RowLaw | None = None) -> None: ...
    def draw(self, steps: int, n_threads: int = 1) -> tuple[Indices, Floats | None]: ...
