from compopt.problem import Plan, Problem
from compopt.run import Run

__all__ = ["Steps"]

class Steps:
    size: int
    batch_size: int
    n_outputs: int
    def __init__(self, problem: Problem, plan: Plan, run: Run) -> None: ...
    def take(self, count: int) -> int: ...
