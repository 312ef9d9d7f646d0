from typing import Any

from compopt.newton._models import QuadraticModel
from compopt.typing import Floats

class Sweeps:
    model: QuadraticModel
    point: Floats
    error: float
    count: int
    def use(self, model: QuadraticModel, cache: dict[str, Any]) -> None: ...
    def run(self, target: float, budget: float) -> bool: ...
    def attempt(self, point: Floats, state: Floats | None = None) -> bool: ...
