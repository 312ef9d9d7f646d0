from collections.abc import Iterator

from compopt._direct._fits import Fit
from compopt.run import Run
from compopt.typing import Floats

class Descent:
    solutions: Floats
    count: int
    passes: float
    def __init__(
        self,
        fits: Iterator[Fit | None],
        form: Floats,
        strengths: Floats,
        start: Floats | None,
        means: Floats | None,
        level: float,
        k: int,
        run: Run,
    ) -> None: ...
    def follow(self, stop: int) -> bool: ...
