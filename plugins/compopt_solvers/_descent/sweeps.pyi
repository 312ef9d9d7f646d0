from typing import Any

from compopt.typing import Floats
from compopt_solvers._descent.models import Quadratic

class Sweeps:
    model: Quadratic
    point: Floats
    error: float
    count: int
    def use(self, model: Quadratic, cache: dict[str, Any]) -> None: ...
    def run(self, target: float, budget: float) -> bool: ...
    def attempt(self, point: Floats) -> bool: ...
