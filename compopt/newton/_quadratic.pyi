from compopt.newton._penalties import Penalty
from compopt.newton._sweeps import Sweeps
from compopt.newton._working_set import FeatureSet
from compopt.run import Run
from compopt.typing import Floats

class Subproblem:
    point: Floats
    sweeps: Sweeps
    work: float
    def __init__(
        self, space: FeatureSet, penalty: Penalty, factor: float, point: Floats, run: Run
    ) -> None: ...
