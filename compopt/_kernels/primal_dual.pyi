from typing import Any

from compopt._kernels.model import BatchModel
from compopt.problem import Plan
from compopt.prox._terms import Term
from compopt.typing import Floats, Indices

class Stepper:
    def __init__(
        self,
        terms: list[Term],
        spans: list[slice],
        matrix: Any,
        multipliers: Floats,
        scales: Floats,
        rates: Floats,
    ) -> None: ...
    def __call__(self, point: Floats, slope: Floats, step: float, relaxation: float = 1) -> None: ...
    def sample(
        self, model: BatchModel, point: Floats, gradient: Floats, reference: Floats, rows: Indices, plan: Plan
    ) -> None: ...
