from compopt._direct._fits import Fit
from compopt.run import Run
from compopt.typing import Floats

class Descent:
    solutions: Floats
    count: int
    def __init__(
        self,
        form: Floats,
        strengths: Floats,
        start: Floats | None,
        means: Floats | None,
        level: float,
        k: int,
        run: Run,
    ) -> None: ...
    def follow(self, fit: Fit) -> None: ...
