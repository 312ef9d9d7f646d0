from compopt.run import Run
from compopt.typing import Floats

class Fit:
    size: int
    k: int
    passes: float
    guesses: Floats | None

class GramFit(Fit):
    def __init__(
        self,
        gram: Floats,
        held_out: Floats | None,
        has_intercept: bool,
        n: int,
        level: float,
        hidden: float,
        run: Run,
    ) -> None: ...
