from typing import NamedTuple

from compopt.matrix._selection import Selection
from compopt.newton._hessians import Hessian
from compopt.newton._penalties import Penalty
from compopt.problem._design import Design
from compopt.run import Run
from compopt.typing import Floats, Indices

class Point(NamedTuple):
    x: Floats
    intercept: Floats

def likeliest(scores: Floats, threshold: float, most: int) -> tuple[Indices, bool]: ...
def extrapolate(older: Floats, newer: Floats, reach: float, holds_signs: bool) -> Floats: ...

class FeatureSet:
    features: Indices
    design: Design
    columns: Selection
    capacity: float
    gram_capacity: float
    hessian: Hessian | None
    is_small: bool
    def __init__(self, design: Design, penalty: Penalty, n_threads: int) -> None: ...
    def suits(self, design: Design, penalty: Penalty) -> bool: ...
    def admit(self, scores: Floats | None, threshold: float, x: Floats, run: Run) -> bool: ...
    def add(self, features: Indices, run: Run) -> None: ...
    def above(self, level: float) -> list[tuple[float, Point]]: ...
    def remember(self, level: float, point: Point) -> None: ...
    def forecast(self, level: float, holds_signs: bool) -> Point | None: ...
