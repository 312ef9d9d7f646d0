from compopt import Plan, Problem, Run, Snapshot
from compopt.rule import Steps
from compopt.typing import Floats

class SarahSteps(Steps):
    def __init__(self, problem: Problem, snapshot: Snapshot, plan: Plan, run: Run) -> None: ...
    def result(self) -> tuple[Floats, Floats]: ...
